# sfiber-hardened: the same sources, instrumented, and the ABI layer.
abi_sources = arch_abi_sources + files(
  'builtins.c',
  'children.c',
  'module.c',
  'notifications.c',
  'refuse.c',
  'signals.c',
  'start.c',
  'stubs.c',
  'thread_stacks.c',
)
if has_shadow_stack
  abi_sources += files('callbacks.c', 'calls_in.c', 'calls_out.c', 'cxx.c', 'vtables.c')
endif

hardened_cflags = ['-DSFIBER_HARDENED', '-fsanitize=safe-stack'] + arch_hardened_cflags
hardened_cflags += probe_cflags
hardened_link_args = [
  # The library is SafeStack's runtime.
  '-fno-sanitize-link-runtime',
  '-Wl,-u,sfiber_abi_module',
  '-Wl,-z,now',
  '-Wl,-z,relro',
] + arch_hardened_libs

# Every hardened module links this one object, the library included.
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
    sources + abi_sources + switch_source,
    objects: module_library.extract_all_objects(recursive: false),
    c_args: library_cflags + hardened_cflags,
    link_args: hardened_library_link_args,
    link_depends: [api_map, 'abi.map'],
    install: true,
    kwargs: library_settings,
  ),
}
install_data('refuse-static.ld', rename: 'libsfiber-hardened.a', install_dir: get_option('libdir'))

variants += {
  'hardened': declare_dependency(
    compile_args: hardened_cflags,
    include_directories: public_includes,
    link_with: [module_library, libraries['hardened']],
    link_args: hardened_link_args,
    dependencies: threads,
  ),
}
meson.override_dependency('sfiber-hardened', variants['hardened'])
pkgconfig.generate(
  name: 'sfiber-hardened',
  description: 'sfiber for programs built with Clang\'s ShadowCallStack and SafeStack',
  libraries: [hardened_link_args, module_library, libraries['hardened']],
  extra_cflags: hardened_cflags,
)
