foreach topic : ['shutdown', 'waits']
  check_tests += {'process-' + topic: {'sources': files(topic + '.c'), 'shared': ['io/helpers.c']}}
endforeach
