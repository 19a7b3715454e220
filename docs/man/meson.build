man_python = find_program('python3', native: true, required: extras['man'])

if man_python.found()
  # The outputs are folders, since only the generator knows which pages there are.
  man_pages = custom_target(
    'man',
    output: ['man3', 'man7'],
    depfile: 'man.d',
    depend_files: files('headers.py', 'sfiber.7.in'),
    command: [
      man_python, '-B', files('generate.py'),
      '--version', meson.project_version(),
      '--depfile', '@DEPFILE@',
      meson.project_source_root() / 'include' / 'sfiber', '@OUTDIR@',
    ],
    build_by_default: true,
    install: true,
    install_dir: [get_option('mandir'), get_option('mandir')],
    install_tag: ['man', 'man'],
  )
endif
