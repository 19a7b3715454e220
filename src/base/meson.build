sources += files('fatal.c', 'strings.c')
