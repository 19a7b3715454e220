foreach topic : [
  'closing',
  'consumed',
  'deadlines',
  'descriptors',
  'endings',
  'low_water',
  'position',
  'queueing',
  'reader',
  'streams',
  'syscalls',
  'turns',
]
  check_tests += {'io-' + topic: {'sources': files(topic + '.c'), 'shared': ['io/helpers.c']}}
endforeach
check_tests += {
  'io-failures': {'sources': files('failures.c'), 'shared': ['io/helpers.c', 'net/mock_lookup.c']},
}

# What a differential test shares, besides its own table of calls.
differential_sources = [
  'io/differential/cast.c',
  'io/differential/play.c',
  'io/differential/script.c',
  'io/differential/stage.c',
  'io/helpers.c',
]
check_tests += {
  'io-differential': {'sources': files('differential/sfiber.c'), 'shared': differential_sources},
}
