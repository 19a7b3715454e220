sources += files(
  'cache.c',
  'features.c',
  'fiber.c',
  'layout.c',
  'overflow.c',
  'switch.c',
  'thread.c',
  'tools.c',
)
