# The plain build of each test is the yardstick for the hardened one. Under a sanitizer there is no
# hardened one, and the sanitizer interposes the same functions.
if get_option('b_sanitize') != 'none'
  subdir_done()
endif

# Optimised, so that a call at a function's end is a jump.
stock = shared_library('stock', 'stock/stock.c', c_args: '-O2', override_options: test_options)
has_plugin = 'hardened' in variants and plugin_path != ''
abi_needs = [
  declare_dependency(
    link_with: stock,
    sources: 'abi.c',
    compile_args: has_plugin ? '-DWITH_PLUGIN=1' : [],
  ),
]
zlib = dependency('zlib', required: extras['tests'])
sqlite = dependency('sqlite3', required: extras['tests'])

foreach name : ['libc_callbacks', 'thread_stacks', 'signals', 'jumps']
  check_tests += {'abi-' + name: {'sources': files(name + '.c'), 'dependencies': abi_needs}}
endforeach
check_tests += {
  'abi-jumps_fortified': {
    'sources': files('jumps.c'),
    'dependencies': abi_needs,
    'c_args': ['-O2', '-U_FORTIFY_SOURCE', '-D_FORTIFY_SOURCE=2'],
    'only': ['hardened'],
  },
  # pthread_cleanup_push is a landing pad with this flag, and a setjmp without.
  'abi-thread_stacks_unwinding': {
    'sources': files('thread_stacks.c'),
    'dependencies': abi_needs,
    'c_args': ['-fexceptions'],
    'only': ['hardened'],
  },
}
if zlib.found() and sqlite.found()
  check_tests += {
    'abi-calls_out': {
      'sources': files('calls_out.c'),
      'dependencies': [abi_needs, zlib, cc.find_library('m')],
    },
    'abi-wrapped_callbacks': {
      'sources': files('wrapped_callbacks.c'),
      'dependencies': [abi_needs, sqlite],
    },
  }
else
  message('The tests of calls out and of callbacks are left out: they need zlib and SQLite.')
endif
if has_cpp
  # Debian 13's Clang 19 turns BTI on, but leaves it out at catch pads, where the unwinder jumps.
  no_bti = cpu == 'aarch64' ? ['-mbranch-protection=none'] : []
  shapes = shared_library(
    'shapes',
    'stock/shape.cpp',
    cpp_args: no_bti,
    link_with: stock,
    override_options: test_options,
  )
  check_tests += {
    'abi-cxx': {
      'sources': files('cxx.cpp'),
      'dependencies': [abi_needs, declare_dependency(link_with: shapes)],
      'c_args': ['-fexceptions'] + no_bti,
    },
  }
endif
if cpu == 'aarch64' and 'hardened' in variants
  caller = shared_library(
    'caller',
    'hardened/caller.c',
    include_directories: test_includes,
    dependencies: [variants['hardened'], library_internals],
    link_with: stock,
    override_options: test_options,
  )
  check_tests += {
    'abi-x18_use': {
      'sources': files('x18_use.c'),
      'dependencies': library_internals,
      'only': ['hardened'],
    },
    'abi-thunks': {
      'sources': files('thunks.c', '../arch/aarch64/stepper.c'),
      'dependencies': [abi_needs, declare_dependency(link_with: caller)],
      'only': ['hardened'],
    },
  }
endif
if 'hardened' in variants
  # As the first release, or another version of Clang, builds a module.
  without_plugin = declare_dependency(
    compile_args: hardened_cflags,
    dependencies: variants['hardened'].partial_dependency(includes: true, link_args: true, links: true),
  )
  as_without_plugin = {'dependencies': without_plugin, 'override_options': test_options}
  as_lazy_stock = {'link_args': '-Wl,-z,lazy', 'override_options': test_options}
  allocator = shared_library('allocator', 'stock/allocator.c', kwargs: as_lazy_stock)
  generator = shared_library(
    'generator',
    'stock/generator.c',
    include_directories: public_includes,
    override_options: test_options + ['b_lundef=false'],
  )
  late = shared_library('late', 'hardened/late.c', kwargs: as_without_plugin)
  versions = shared_library(
    'versions',
    'hardened/versions.c',
    link_args: '-Wl,--version-script=' + meson.current_source_dir() / 'hardened/versions.map',
    link_depends: 'hardened/versions.map',
    kwargs: as_without_plugin,
  )
  plugins = [late]
  foreach name, used : {'late_user': late, 'version_user': versions}
    plugins += shared_library(name, 'stock' / name + '.c', link_with: used, kwargs: as_lazy_stock)
  endforeach
  plugin_paths = []
  foreach plugin : plugins
    plugin_paths += '-D@0@="@1@"'.format(plugin.name().to_upper(), plugin.full_path())
  endforeach
  check_tests += {
    'abi-modules': {
      'sources': files('modules.c'),
      'dependencies': [abi_needs, declare_dependency(link_with: [allocator, generator, versions])],
      'c_args': plugin_paths,
      'settings': {'link_depends': plugins},
      'only': ['hardened'],
    },
  }
endif

if has_plugin
  control = shared_library('control', 'hardened/control.c', kwargs: as_without_plugin)
  foreach name : ['entries', 'frames']
    check_tests += {
      'abi-' + name: {
        'sources': files(name + '.c'),
        'dependencies': abi_needs,
        'c_args': ['-O2', '-fno-lto', '-DCONTROL="@0@"'.format(control.full_path())],
        'settings': {'link_depends': control, 'export_dynamic': true},
        'only': ['hardened'],
      },
    }
  endforeach
  if has_cpp
    check_tests += {
      'abi-entries_cxx': {
        'sources': files('entries_cxx.cpp'),
        'dependencies': [abi_needs, declare_dependency(link_with: shapes)],
        'c_args': ['-fexceptions', '-fno-rtti'],
        'only': ['hardened'],
      },
    }
  endif
endif

# What src/abi/no_plugin/ is for: the same tests, as files without entries among files with them.
if has_plugin and has_shadow_stack and slow_tests.allowed()
  foreach name : ['libc_callbacks', 'signals', 'wrapped_callbacks', 'cxx']
    spec = check_tests.get('abi-' + name, {})
    if spec != {}
      objects = static_library(
        name + '-without-plugin',
        spec['sources'],
        include_directories: test_includes,
        dependencies: [without_plugin, check],
        override_options: test_options,
      )
      check_tests += {
        'abi-' + name + '_without_plugin': spec + {
          'sources': [],
          'settings': {'link_whole': objects},
          'only': ['hardened'],
        },
      }
    endif
  endforeach
endif

gc = dependency('bdw-gc', required: slow_tests)
if gc.found()
  check_tests += {'abi-collector': {'sources': files('collector.c'), 'dependencies': gc, 'only': ['hardened']}}
endif

if has_plugin and slow_tests.allowed()
  real_libraries = [zlib, sqlite]
  foreach name : ['libcurl', 'libpcre2-8', 'libpng', 'openssl']
    real_libraries += dependency(name, required: slow_tests)
  endforeach
  # Debian cannot install it for two architectures, so tools/test unpacks the other one.
  openmp = dependency('libomp', method: 'pkg-config', required: false)
  real_libraries += openmp.found() ? openmp : cc.find_library(':libomp.so.5', required: slow_tests)
  found = true
  foreach library : real_libraries
    found = found and library.found()
  endforeach
  if found
    check_tests += {
      'abi-libraries': {
        'sources': files('libraries.c'),
        'dependencies': [abi_needs, real_libraries],
        'c_args': ['-fopenmp=libomp'],
        'only': ['hardened'],
      },
    }
  endif
endif

lld = find_program('ld.lld-' + cc.version().split('.')[0], 'ld.lld', native: true, required: false)
if 'hardened' not in variants
  subdir_done()
elif not has_cpp or not lld.found()
  message('The tests of whole hardened programs are left out: they need lld and a C++ compiler.')
  subdir_done()
endif

# From the name of a Python module to what it needs in its environment.
scripts = {'programs': {}}
if has_plugin and slow_tests.allowed()
  scripts += {'conventions': {}, 'link_time': {}, 'requests': {}, 'unusual_targets': {}}
  # Debian's duktape-dev has the whole interpreter as one file of C.
  duktape = '/usr/share/duktape/duktape.c'
  if slow_tests.require(import('fs').is_file(duktape), error_message: 'no ' + duktape).allowed()
    scripts += {'protection': {'ABI_DUKTAPE': duktape}, 'warnings': {'ABI_DUKTAPE': duktape}}
  endif
endif
if has_plugin
  other_clangs = []
  foreach major : range(14, 30)
    if major != clang_major.to_int()
      other_clangs += 'clang-@0@'.format(major)
    endif
  endforeach
  other_clang = find_program(other_clangs, native: true, required: slow_tests)
  libtool = find_program('libtool', native: true, required: slow_tests)
  tcmalloc = cc.find_library(':libtcmalloc_minimal.so.4', required: slow_tests)
  ccache = find_program('ccache', native: true, required: slow_tests)
  if other_clang.found() and libtool.found() and tcmalloc.found() and ccache.found()
    scripts += {
      'toolchains': {
        'ABI_OTHER_CLANG': other_clang.full_path(),
        'ABI_LIBTOOL': libtool.full_path(),
        'ABI_CCACHE': ccache.full_path(),
      },
    }
  endif
endif

foreach name, more : scripts
  test(
    'abi-' + name,
    find_program('python3', native: true),
    args: ['-B', '-m', 'unittest', '-v', 'test_' + name],
    workdir: meson.current_source_dir(),
    env: more + {
      'ABI_CC': ' '.join(cc.cmd_array()),
      'ABI_CXX': ' '.join(meson.get_compiler('cpp').cmd_array()),
      'ABI_CPU': cpu,
      'ABI_EMULATOR': meson.is_cross_build() ? 'qemu-' + cpu : '',
      'ABI_LIBRARY': libraries['hardened'].full_path(),
      'ABI_LLD': lld.full_path(),
      'ABI_STOCK': stock.full_path(),
      'PKG_CONFIG_PATH': meson.global_build_root() / 'meson-uninstalled',
    },
    depends: [libraries['hardened'], module_library, plugin_built, stock],
    suite: ['programs', 'hardened'],
    timeout: 600,
  )
endforeach
