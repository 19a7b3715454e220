if not sfiber_hooks.found()
  subdir_done()
endif
if get_option('b_sanitize').contains('thread')
  message('Leaving out the tests of sfiber-hooks: ThreadSanitizer replaces some, and is blind in others')
  subdir_done()
endif

# `link_with` puts the hooks before the variant, as the manual says to.
with_hooks = {'dependencies': sfiber_hooks, 'settings': {'link_with': hooks_library}}
foreach topic : ['closing', 'epoll_sets', 'splices', 'transfers', 'waits']
  check_tests += {
    'hooks-' + topic: with_hooks + {'sources': files(topic + '.c'), 'shared': ['io/helpers.c']},
  }
endforeach
check_tests += {
  'hooks-differential': with_hooks + {
    'sources': files('differential.c'),
    'shared': differential_sources,
    'slow': true,
  },
}
check_tests += {
  'hooks-loading': {
    'sources': files('loading.c'),
    'c_args': '-DHOOKS_LIBRARY="@0@"'.format(hooks_library.full_path()),
    'only': ['plain'],
    'settings': {'link_depends': hooks_library},
  },
}
loop_plugin = shared_module('mock_loop', 'mock_loop.c')
check_tests += {
  'hooks-frame-lists': {
    'sources': files('frame_lists.c', 'mock_loop.c'),
    'c_args': '-DLOOP_PLUGIN="@0@"'.format(loop_plugin.full_path()),
    'dependencies': sfiber_hooks,
    'settings': {'link_with': hooks_library, 'link_depends': loop_plugin},
  },
}
test(
  'hooks-name-services',
  find_program('python3', native: true),
  args: [
    '-B',
    files('name_services.py'),
    meson.is_cross_build() ? cpu + '-linux-gnu-objdump' : 'objdump',
    hooks_library,
    cc.cmd_array(),
  ],
  suite: 'hooks',
  timeout: 600,
)

if has_cpp
  nss_slow = shared_library('nss_sfiber_slow', 'nss_slow.c', soversion: '2')
  foreach topic : ['holds', 'jumps', 'reasons']
    check_tests += {
      'hooks-' + topic: {
        'sources': files(topic + '.cc'),
        'dependencies': sfiber_hooks,
        'settings': {'link_with': [hooks_library, nss_slow]},
      },
    }
  endforeach
  # Both libraries define longjmp, and a build system may put either first.
  check_tests += {
    'hooks-jumps-linked-last': {
      'sources': files('jumps.cc'),
      'dependencies': sfiber_hooks,
      'only': ['hardened'],
    },
  }

  # The program says which of these it had to skip.
  loop_libraries = {
    'EV': cc.find_library('ev', has_headers: 'ev.h', required: false),
    'PYTHON': dependency('python3-embed', include_type: 'system', required: false),
    'UV': dependency('libuv', required: false),
    'ZMQ': dependency('libzmq', required: false),
  }
  loop_flags = meson.get_compiler('cpp').has_header('boost/asio.hpp') ? ['-DHAS_ASIO'] : []
  loop_dependencies = [sfiber_hooks]
  foreach name, library : loop_libraries
    loop_flags += library.found() ? ['-DHAS_' + name] : []
    loop_dependencies += library
  endforeach
  check_tests += {
    'hooks-loops': with_hooks + {
      'sources': files('loops.cc'),
      'c_args': loop_flags,
      'dependencies': loop_dependencies,
      'slow': true,
    },
  }
endif

# Debian cannot install libpq's headers for two architectures, so a cross build takes the host's.
if meson.is_cross_build()
  test_libpq = dependency('libpq', native: true, required: slow_tests)
  if test_libpq.found() and cc.links('int main(void) { return 0; }', args: '-l:libpq.so.5')
    test_libpq = declare_dependency(
      compile_args: '-isystem' + test_libpq.get_variable('includedir'),
      link_args: '-l:libpq.so.5',
    )
  else
    test_libpq = dependency('libpq', required: slow_tests)
  endif
else
  test_libpq = dependency('libpq', required: slow_tests)
endif
client_libraries = [
  test_libpq,
  dependency('hiredis', required: slow_tests),
  dependency('libcurl', required: slow_tests),
]
postgres_server = find_program('postgres', 'pg_createcluster', native: true, required: slow_tests)
redis_server = find_program('redis-server', native: true, required: slow_tests)
foreach needed : client_libraries + [postgres_server, redis_server]
  if not needed.found()
    subdir_done()
  endif
endforeach

foreach variant, support : test_support
  test(
    'hooks-clients-' + variant,
    find_program('python3', native: true),
    args: [
      '-B',
      files('servers.py'),
      meson.is_cross_build() ? 'qemu-' + cpu : [],
      executable(
        'hooks-clients-' + variant,
        ['clients.c', '../io/helpers.c'],
        link_with: hooks_library,
        dependencies: [sfiber_hooks, support, client_libraries],
        override_options: test_options,
      ),
    ],
    suite: ['hooks', variant],
    timeout: 600,
  )
endforeach
