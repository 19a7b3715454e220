foreach topic : ['descriptors', 'pool', 'process', 'reader', 'sockets', 'streams', 'syscalls']
  check_tests += {'io-' + topic: {'sources': files(topic + '.c', 'helpers.c')}}
endforeach
foreach topic : ['failures', 'lookup']
  check_tests += {'io-' + topic: {'sources': files(topic + '.c', 'helpers.c', 'mock_lookup.c')}}
endforeach
