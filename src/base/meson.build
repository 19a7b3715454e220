sources += files('fatal.c', 'strings.c', 'text.c')
