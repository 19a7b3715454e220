# sfiber-hardened: the same sources, instrumented, and the ABI layer.
abi_sources = arch_abi_sources + files(
  'builtins.c',
  'children.c',
  'collector.c',
  'entries.c',
  'exceptions.c',
  'module.c',
  'notifications.c',
  'refuse.c',
  'signals.c',
  'start.c',
  'stubs.c',
  'thread_stacks.c',
)
if has_shadow_stack
  abi_sources += files(
    'calls_out.c',
    'functions.c',
    'no_plugin/cxx_callbacks.c',
    'no_plugin/libc_callbacks.c',
    'no_plugin/stock_calls.c',
    'no_plugin/vtables.c',
    'symbols.c',
  )
endif

subdir('plugin')

hardened_cflags = ['-DSFIBER_HARDENED', '-fsanitize=safe-stack'] + arch_hardened_cflags
hardened_cflags += probe_cflags
hardened_link_args = [
  # The library is SafeStack's runtime.
  '-fno-sanitize-link-runtime',
  '-Wl,-u,sfiber_abi_module',
  '-Wl,-z,now',
  '-Wl,-z,relro',
] + arch_hardened_libs

# The flags that name a file, for this build folder and for an installed library.
plugin_cflags = []
pc_cflags = []
pc_libs = []
pc_installed = []
pc_uninstalled = []
if plugin_path != ''
  # list-builds says what the list is for. ccache 4.7 knows the option by this older name alone.
  # A warning of the plugin's may be a false alarm, so -Werror does not stop a build for it.
  plugin_cflags = ['-Wno-error=backend-plugin', '-fsanitize-blacklist=' + plugin_builds_path]
  plugin_cflags += '-fpass-plugin=' + plugin_path
  pc_cflags = [plugin_cflags[0], '-fsanitize-blacklist=${plugin_builds}', '-fpass-plugin=${plugin}']
  foreach name, path : {'plugin': plugin_path, 'plugin_builds': plugin_builds_path}
    pc_installed += name + '=${libdir}/sfiber/' + import('fs').name(path)
    pc_uninstalled += name + '=' + path.replace(' ', '\\ ')
  endforeach
endif
if arch_link_flags_file.length() > 0
  install_data(arch_link_flags_file, install_dir: get_option('libdir') / 'sfiber')
  pc_libs += '@${link_flags}'
  pc_installed += 'link_flags=${libdir}/sfiber/link-flags'
  pc_uninstalled += 'link_flags=' + (meson.project_source_root() / 'src/arch' / cpu / 'link-flags').replace(' ', '\\ ')
endif

# Where there is an x18 to recover, the API has entries too.
own_plugin_cflags = []
if has_shadow_stack and plugin_path != ''
  own_plugin_cflags = plugin_cflags + ['-Xclang=-default-function-attr', '-Xclang=sfiber-library']
endif

# Every hardened module links this one object.
module_library = static_library(
  'sfiber-hardened-module',
  module_source,
  c_args: hardened_cflags,
  include_directories: private_includes,
  pic: true,
  override_options: 'unity=off',
  install: true,
)

hardened_library_link_args = library_link_args + [
  '-Wl,--version-script=' + meson.current_source_dir() / 'abi.map',
  '-Wl,-z,initfirst',
]
libraries += {
  'hardened': shared_library(
    'sfiber-hardened',
    # First, so that its thunks come before those of entries.S.
    module_source,
    sources + abi_sources + switch_source,
    own_plugin_cflags.length() > 0 ? plugin_built : [],
    c_args: library_cflags + hardened_cflags + own_plugin_cflags,
    link_args: hardened_library_link_args,
    link_depends: [api_map, 'abi.map'],
    install: true,
    kwargs: library_settings,
  ),
}
install_data('refuse-static.ld', rename: 'libsfiber-hardened.a', install_dir: get_option('libdir'))

variants += {
  'hardened': declare_dependency(
    compile_args: hardened_cflags + plugin_cflags,
    sources: plugin_built,
    include_directories: public_includes,
    link_with: [module_library, libraries['hardened']],
    link_args: hardened_link_args,
    dependencies: threads,
  ),
}
meson.override_dependency('sfiber-hardened', variants['hardened'], static: false)
pkgconfig.generate(
  name: 'sfiber-hardened',
  description: 'sfiber for programs built with Clang\'s ShadowCallStack and SafeStack',
  libraries: [hardened_link_args, pc_libs, module_library, libraries['hardened']],
  extra_cflags: hardened_cflags + pc_cflags,
  unescaped_variables: pc_installed,
  unescaped_uninstalled_variables: pc_uninstalled,
)
