sources += files(
  'chan.c',
  'cond.c',
  'mutex.c',
  'sem.c',
)
