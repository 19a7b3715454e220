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
  check_tests += {'fiber-undo': {'sources': files('undo.cc')}}

  frames = {
    'with_exceptions': ['-fexceptions'],
    'without_exceptions': ['-fno-exceptions'],
    'without_tables': ['-fno-exceptions', '-fno-asynchronous-unwind-tables', '-fno-unwind-tables'],
    'with_old_stub': ['-fno-exceptions', '-DAS_IN_VERSION_1_0'],
  }
  frame_options = test_options + ['b_lto=false']
  stock_frame = shared_library(
    'unwind-stock',
    'unwind_frame.c',
    c_args: ['-DFRAME=in_stock_library', '-fexceptions'],
    include_directories: public_includes,
    override_options: frame_options + ['b_lundef=false'],
  )
  foreach variant, sfiber : variants
    compiled = [stock_frame]
    foreach name, flags : frames
      compiled += static_library(
        'unwind-@0@-@1@'.format(name, variant),
        'unwind_frame.c',
        c_args: ['-DFRAME=' + name] + flags,
        dependencies: sfiber.partial_dependency(compile_args: true, includes: true, sources: true),
        # A sanitizer would bring tables of its own.
        override_options: frame_options + (name == 'without_tables' ? ['b_sanitize=none'] : []),
      )
    endforeach
    name = 'fiber-unwind-' + variant
    program = executable(
      name,
      'unwind.cc',
      link_with: compiled,
      dependencies: test_support[variant],
      override_options: test_options,
    )
    test(name, program, suite: ['fiber', variant], timeout: 600)
  endforeach
endif
