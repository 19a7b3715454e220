check_tests += {
  'fiber-api': {'sources': files('api.c')},
  'fiber-parents': {'sources': files('parents.c')},
  'fiber-threads': {'sources': files('threads.c'), 'dependencies': library_internals},
  'fiber-fenv': {
    'sources': files('fenv.c'),
    'c_args': ['-frounding-math'],
    'dependencies': cc.find_library('m'),
  },
  'fiber-overflow': {
    'sources': files('overflow.c'),
    'c_args': ['-DTESTS_PROBE_THE_STACK=@0@'.format(probe_cflags.length())],
    'dependencies': library_internals,
  },
}
if has_cpp
  check_tests += {'fiber-exceptions': {'sources': files('exceptions.cc')}}
endif
