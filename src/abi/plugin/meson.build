# The Clang plugin. It runs inside the compiler, so it is built for the build machine.
# Sets `plugin_path`, which is empty if there is none; `plugin_builds_path`; and `plugin_built`, to
# wait for both with.
plugin_path = ''
plugin_built = []
clang_major = cc.version().split('.')[0]

plugin_lacks = ''
if get_option('plugin').disabled()
  plugin_lacks = 'the option is disabled'
elif clang_major.to_int() < 19
  plugin_lacks = 'it needs Clang 19 or later'
else
  llvm_config = find_program(
    run_command(cc.cmd_array(), '-print-prog-name=llvm-config', check: true).stdout().strip(),
    'llvm-config-' + clang_major,
    version: ['>=' + clang_major, '<@0@'.format(clang_major.to_int() + 1)],
    native: true,
    required: false,
  )
  llvm_headers = llvm_config.found() ? run_command(llvm_config, '--includedir', check: true).stdout().strip() : ''
  if not import('fs').is_file(llvm_headers / 'llvm/Passes/PassBuilder.h')
    plugin_lacks = 'it needs the headers of LLVM @0@ (llvm-@0@-dev)'.format(clang_major)
  elif not add_languages('c', 'cpp', native: true, required: false)
    plugin_lacks = 'it needs a C and a C++ compiler for the build machine'
  endif
endif
get_option('plugin').require(plugin_lacks == '', error_message: plugin_lacks)
summary({'its Clang plugin': plugin_lacks == '' ? 'yes' : 'left out: ' + plugin_lacks}, section: 'Libraries')
if plugin_lacks != ''
  if get_option('plugin').auto()
    warning(
      'No Clang plugin: @0@. Without it, callbacks for stock libraries need SFIBER_CALLBACK,'.format(plugin_lacks),
      'and a frame larger than its unsafe stack may go unreported.',
    )
  endif
  subdir_done()
endif

# Neither is linked to LLVM: the compiler that loads them has it.
plugin_settings = {
  'name_prefix': '',
  'native': true,
  'override_options': [
    'b_coverage=false',
    'b_lto=false',
    'cpp_std=gnu++17',
    # Most of the pass's time is spent in LLVM, and most of its build in LLVM's headers.
    'debug=false',
    'optimization=0',
    'unity=off',
  ],
}
loader = shared_module(
  'loader',
  'loader.c',
  c_args: ['-D_GNU_SOURCE', '-U_FORTIFY_SOURCE', '-Wconversion'],
  kwargs: plugin_settings,
)
pass = shared_module(
  'pass',
  'pass.cpp',
  cpp_args: [
    ['-isystem', llvm_headers, '-fno-rtti', '-fno-exceptions', '-DNDEBUG', '-U_FORTIFY_SOURCE'],
    '-Wconversion',
  ],
  include_directories: include_directories('../..'),
  gnu_symbol_visibility: 'inlineshidden',
  kwargs: plugin_settings,
)

# Copies, because a cross build refuses to install a target of the build machine. They have no
# suffix, because Meson takes any flag that ends in .so for a library.
plugin_parts = []
foreach name, part : {'clang-plugin': loader, 'clang-pass-' + clang_major: pass}
  plugin_parts += custom_target(
    name,
    input: part,
    output: name,
    command: ['cp', '--remove-destination', '@INPUT@', '@OUTPUT@'],
    install: true,
    install_dir: get_option('libdir') / 'sfiber',
  )
endforeach
plugin_path = plugin_parts[0].full_path()

list_builds = find_program('list-builds', native: true)
plugin_builds = custom_target(
  output: 'plugin-builds',
  input: plugin_parts,
  command: [list_builds, '@OUTDIR@'],
  install: true,
  install_dir: get_option('libdir') / 'sfiber',
)
plugin_builds_path = plugin_builds.full_path()
# The installed folder may have the passes for other versions of Clang too.
meson.add_install_script(list_builds, get_option('libdir') / 'sfiber')

# Meson makes a generated header before it compiles any file of a target that lists it.
plugin_built = custom_target(
  output: 'plugin-built.h',
  command: ['touch', '@OUTPUT@'],
  depends: plugin_builds,
  build_by_default: true,
)
