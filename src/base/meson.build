sources += files('fatal.c', 'resident.c', 'strings.c', 'text.c')
