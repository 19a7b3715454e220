check_tests += {
  'net-sockets': {'sources': files('sockets.c'), 'shared': ['io/helpers.c']},
  'net-endpoints': {'sources': files('endpoints.c'), 'shared': ['io/helpers.c']},
  'net-lookup': {'sources': files('lookup.c'), 'shared': ['io/helpers.c', 'net/mock_lookup.c']},
}

# The indented lines of the man page are its example.
udp_example = custom_target(
  input: files('../../include/sfiber/endpoint.h'),
  output: 'udp_example.h',
  command: ['sed', '-n', '/sfiber_listen_udp - /,/Returns:/s/^ [*]     //p', '@INPUT@'],
  capture: true,
)
check_tests += {
  'net-replies': {'sources': [files('replies.c'), udp_example], 'shared': ['io/helpers.c']},
}
