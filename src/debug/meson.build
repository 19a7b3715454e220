sources += files(
  'backtrace.c',
  'dump.c',
  'output.c',
  'row.c',
  'snapshot.c',
  'stacks.c',
  'stats.c',
  'walk.c',
)
