fault_sources = files('faults/dice.c', 'faults/system_calls.c', 'faults/threads.c')
fault_settings = {
  'include_directories': test_includes,
  'override_options': test_options + ['b_lto=false'],
}
fault_cflags = ['-fno-sanitize=all', '-fno-builtin']
sanitizers = get_option('b_sanitize')
sanitized = sanitizers.contains('address') or sanitizers.contains('thread')

stress_faults = declare_dependency(
  link_with: shared_library(
    'stress-faults',
    fault_sources + (sanitized ? [] : files('faults/allocations.c')),
    c_args: fault_cflags,
    kwargs: fault_settings,
  ),
  link_whole: sanitized ? static_library(
    'stress-allocations',
    'faults/allocations.c',
    c_args: fault_cflags + '-DBEFORE_A_SANITIZER',
    kwargs: fault_settings,
  ) : [],
)

stress_sources = files('actor.c', 'cast.c', 'round.c', 'signals.c', 'stress.c', 'verdict.c')
foreach topic : [
  'channels',
  'closing',
  'connections',
  'files',
  'groups',
  'locks',
  'pool',
  'server',
  'streams',
  'tasks',
]
  stress_sources += files('scenes' / topic + '.c')
endforeach

check_tests += {
  'stress': {'sources': stress_sources, 'dependencies': stress_faults},
  'stress-jitter': {
    'sources': stress_sources + files('../task/jitter.c'),
    'dependencies': stress_faults,
    'only': ['plain'],
  },
}
