frame_pointers = ['-fno-omit-frame-pointer', '-mno-omit-leaf-frame-pointer']
check_tests += {
  'debug-backtrace': {'sources': files('backtrace.c'), 'c_args': frame_pointers},
  'debug-dump': {'sources': files('dump.c')},
  'debug-stacks': {'sources': files('stacks.c')},
  'debug-stats': {'sources': files('stats.c')},
}
