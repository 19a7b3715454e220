# Each uses only those before it.
sources += files(
  'control.c',
  'layout.c',
  'cache.c',
  'thread.c',
  'family.c',
  'census.c',
  'leaks.c',
  'sanitizers.c',
  'paint.c',
  'setup.c',
  'undo.c',
  'overflow.c',
  'unwind.c',
  'switch.c',
  'fiber.c',
  'features.c',
)
