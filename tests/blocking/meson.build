foreach topic : ['files', 'pool', 'settings']
  check_tests += {'blocking-' + topic: {'sources': files(topic + '.c'), 'shared': ['io/helpers.c']}}
endforeach
