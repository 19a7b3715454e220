check_tests += {
  'sync-chan': {'sources': files('chan.c')},
  'sync-locks': {'sources': files('locks.c')},
}
