# Each folder uses only those above it, and adds its files to `sources`.
sources = []
subdir('base')
subdir('arch' / cpu)
subdir('stack')
subdir('fiber')
subdir('check')
subdir('sched')
subdir('policy')
subdir('task')
subdir('sync')
subdir('blocking')
subdir('io')
subdir('net')
subdir('process')
subdir('select')
subdir('debug')

private_includes = [public_includes, include_directories('.', 'arch' / cpu)]
threads = dependency('threads')
pkgconfig = import('pkgconfig')

# Makes a large frame touch each page, so that it cannot step over a guard.
probe_cflags = cc.has_multi_arguments('-Werror', '-fstack-clash-protection') ? [
  '-fstack-clash-protection',
] : []

library_cflags = ['-Wconversion', '-fno-omit-frame-pointer', '-fasynchronous-unwind-tables']
library_cflags += arch_cflags + probe_cflags
# Valgrind 3.19 refuses to start on Clang's DWARF 5.
library_cflags += cc.get_supported_arguments('-fdebug-default-version=4')
api_map = files('sfiber.map')
library_link_args = [
  '-Wl,--version-script=' + meson.current_source_dir() / 'sfiber.map',
  '-Wl,-Bsymbolic-functions',
  '-Wl,-z,now',
  '-Wl,-z,relro',
  # Signal handlers and thread destructors point into the library.
  '-Wl,-z,nodelete',
]
library_settings = {
  'include_directories': private_includes,
  'dependencies': threads,
  'gnu_symbol_visibility': 'hidden',
  'version': meson.project_version(),
}

# In a unity build Meson 1.0 loses assembly when it reuses a target's objects, so this is apart.
plain_switch = static_library(
  'switch',
  switch_source,
  c_args: library_cflags,
  include_directories: private_includes,
  pic: true,
  override_options: 'unity=off',
)
plain_libraries = both_libraries(
  'sfiber',
  sources,
  objects: plain_switch.extract_all_objects(recursive: false),
  c_args: library_cflags,
  link_args: library_link_args,
  link_depends: api_map,
  install: true,
  kwargs: library_settings,
)
libraries = {'plain': plain_libraries.get_shared_lib()}
plain_usage = {
  'compile_args': probe_cflags,
  'include_directories': public_includes,
  'dependencies': threads,
}
variants = {'plain': declare_dependency(link_with: libraries['plain'], kwargs: plain_usage)}
plain_static = declare_dependency(link_with: plain_libraries.get_static_lib(), kwargs: plain_usage)
# The first also answers a dependency() that does not say which it wants.
static_first = get_option('default_library') == 'static'
foreach static : [static_first, not static_first]
  meson.override_dependency('sfiber', static ? plain_static : variants['plain'], static: static)
endforeach
pkgconfig.generate(
  libraries['plain'],
  description: 'Fibers with guarded stacks, and a runtime for servers',
  extra_cflags: probe_cflags,
)

if hardened
  subdir('abi')
endif

# Libraries of their own, which work beside either variant. Each adds its targets to this list.
companion_libraries = []
subdir('hooks')
subdir('openssl')
