foreach topic : ['fork', 'groups', 'hand_over', 'life', 'resources', 'workers']
  check_tests += {'task-' + topic: {'sources': files(topic + '.c')}}
endforeach

foreach topic : ['families', 'races']
  check_tests += {
    'task-' + topic: {'sources': files(topic + '.c')},
    'task-' + topic + '-jitter': {'sources': files(topic + '.c', 'jitter.c'), 'only': ['plain']},
  }
endforeach
