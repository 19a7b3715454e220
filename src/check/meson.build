sources += files(
  'mistakes.c',
  'parking.c',
  'sample.c',
  'stalls.c',
  'unjoined.c',
  'watchdog.c',
)
