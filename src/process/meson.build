sources += files('catcher.c', 'child.c', 'shutdown.c', 'signal.c', 'signal_store.c')
