foreach topic : ['descriptors', 'pool', 'process', 'reader', 'sockets', 'streams', 'syscalls']
  check_tests += {'io-' + topic: {'sources': files(topic + '.c'), 'shared': ['io/helpers.c']}}
endforeach
foreach topic : ['failures', 'lookup']
  check_tests += {
    'io-' + topic: {'sources': files(topic + '.c'), 'shared': ['io/helpers.c', 'io/mock_lookup.c']},
  }
endforeach
