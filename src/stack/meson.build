sources += files('pages.c', 'region.c', 'secret.c', 'stack.c')
