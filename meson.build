project(
  'sfiber',
  'c',
  version: '1.2.0',
  license: 'MIT',
  meson_version: '>= 1.0.0',
  default_options: [
    'buildtype=debugoptimized',
    'c_std=gnu11',
    'cpp_std=gnu++17',
    'warning_level=2',
  ],
)

cc = meson.get_compiler('c')
cpu = host_machine.cpu_family()
if host_machine.system() != 'linux' or not import('fs').is_dir('src/arch' / cpu)
  error('sfiber runs on Linux, on the processors that have a folder in src/arch/')
endif
add_project_arguments('-D_GNU_SOURCE', language: 'c')

glibc = cc.get_define('__GLIBC__', prefix: '#include <features.h>') != ''

hardened_obstacle = ''
if not glibc
  hardened_obstacle = 'its ABI layer works on glibc alone'
elif cc.get_id() != 'clang'
  hardened_obstacle = 'only Clang has ShadowCallStack and SafeStack'
elif get_option('b_sanitize') != 'none'
  hardened_obstacle = 'SafeStack cannot be combined with another sanitizer'
endif
hardened = get_option('hardened').require(
  hardened_obstacle == '',
  error_message: hardened_obstacle,
).allowed()
if hardened
  hardened_summary = 'yes'
elif get_option('hardened').disabled()
  hardened_summary = 'left out: the option is disabled'
else
  hardened_summary = 'left out: ' + hardened_obstacle
endif
summary({'sfiber': 'yes', 'sfiber-hardened': hardened_summary}, section: 'Libraries')

subdir('include')

# Defines `variants`: from 'plain' and 'hardened' to a dependency that carries every flag.
subdir('src')
subdir('tools/gdb')

# A project that uses sfiber as a subproject gets the libraries alone, unless it asks for more.
extras = {}
foreach name : ['tests', 'examples', 'benchmarks', 'man']
  # The tests lean on glibc. With musl-gcc, pkg-config would offer the others libraries for glibc.
  unsuited = meson.is_subproject() or (not glibc and name != 'man')
  extras += {name: get_option(name).disable_auto_if(unsuited)}
endforeach

if extras['man'].allowed()
  subdir('docs/man')
endif
if extras['tests'].allowed()
  subdir('tests')
endif
if extras['examples'].allowed()
  subdir('examples')
  if extras['tests'].allowed()
    subdir('tests/examples')
  endif
endif
if extras['benchmarks'].allowed()
  subdir('bench')
  if extras['tests'].allowed()
    subdir('tests/bench')
  endif
endif
