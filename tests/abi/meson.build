# The plain build of each test is the yardstick for the hardened one. Under a sanitizer there is no
# hardened one, and the sanitizer interposes the same functions.
if get_option('b_sanitize') != 'none'
  subdir_done()
endif

stock = shared_library('stock', 'stock/stock.c', override_options: test_options)
abi_needs = [declare_dependency(link_with: stock, sources: 'abi.c')]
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
  shapes = shared_library('shapes', 'stock/shape.cpp', link_with: stock, override_options: test_options)
  check_tests += {
    'abi-cxx': {
      'sources': files('cxx.cpp'),
      'dependencies': [abi_needs, declare_dependency(link_with: shapes)],
      'c_args': ['-fexceptions'],
    },
  }
endif
if cpu == 'aarch64'
  check_tests += {
    'abi-x18_use': {
      'sources': files('x18_use.c'),
      'dependencies': declare_dependency(include_directories: private_includes),
      'only': ['hardened'],
    },
  }
endif

lld = find_program('ld.lld-19', 'ld.lld', native: true, required: false)
if 'hardened' in variants and has_cpp and lld.found()
  test(
    'abi-programs',
    find_program('python3', native: true),
    args: ['-B', '-m', 'unittest', '-v', 'test_programs'],
    workdir: meson.current_source_dir(),
    env: {
      'ABI_CC': ' '.join(cc.cmd_array()),
      'ABI_CXX': ' '.join(meson.get_compiler('cpp').cmd_array()),
      'ABI_CPU': cpu,
      'ABI_EMULATOR': meson.is_cross_build() ? 'qemu-' + cpu : '',
      'ABI_LIBRARY': libraries['hardened'].full_path(),
      'ABI_LLD': lld.full_path(),
      'ABI_STOCK': stock.full_path(),
      'PKG_CONFIG_PATH': meson.global_build_root() / 'meson-uninstalled',
    },
    depends: [libraries['hardened'], module_library, stock],
    suite: ['abi', 'hardened'],
    timeout: 600,
  )
elif 'hardened' in variants
  message('The tests of whole hardened programs are left out: they need lld and a C++ compiler.')
endif
