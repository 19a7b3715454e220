foreach topic : ['balance', 'deadlock', 'fork', 'groups', 'resources', 'tasks', 'time', 'workers']
  check_tests += {'sched-' + topic: {'sources': files(topic + '.c')}}
endforeach

foreach topic : ['races', 'stress']
  check_tests += {
    'sched-' + topic: {'sources': files(topic + '.c')},
    'sched-' + topic + '-jitter': {'sources': files(topic + '.c', 'jitter.c'), 'only': ['plain']},
  }
endforeach

# These two compile in the part of the library that they test, since it is not exported.
sched_internals = declare_dependency(include_directories: private_includes)
foreach topic, part : {'cpus': 'cpus.c', 'wheel': 'timers.c'}
  check_tests += {
    'sched-' + topic: {
      'sources': files(topic + '.c', '../../src/sched' / part),
      'dependencies': sched_internals,
      'only': ['plain'],
    },
  }
endforeach
