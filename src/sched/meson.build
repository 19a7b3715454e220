# The primitives. They know nothing of src/policy/ or src/task/.
sources += files(
  'attachment.c',
  'clock.c',
  'dispatch.c',
  'launcher.c',
  'lock.c',
  'mailbox.c',
  'poller.c',
  'registry.c',
  'reserve.c',
  'runtime.c',
  'slabs.c',
  'thread_settings.c',
  'timers.c',
  'wait.c',
  'waiters.c',
  'worker.c',
)
