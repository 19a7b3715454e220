# gdb loads LIBRARY-gdb.py with a library. Each of those is a link to the one script.
package_folder = get_option('prefix') / get_option('datadir') / 'sfiber' / 'gdb'
install_subdir('sfiber_gdb', install_dir: package_folder, exclude_directories: '__pycache__')
install_data('sfiber-gdb.py', install_dir: package_folder)

# gdb searches and trusts its own folder under /usr. Elsewhere it looks only beside the library.
library_folder = get_option('prefix') / get_option('libdir')
loader_folder = library_folder
if get_option('prefix') == '/usr'
  loader_folder = '/usr/share/gdb/auto-load' + library_folder
endif

# A relative link, so that the prefix can be moved.
relative_script = run_command(
  'realpath',
  '--canonicalize-missing',
  '--no-symlinks',
  '--relative-to=' + loader_folder,
  package_folder / 'sfiber-gdb.py',
  check: true,
).stdout().strip()

foreach variant, library : libraries
  install_symlink(
    'lib@0@.so.@1@-gdb.py'.format(library.name(), meson.project_version()),
    install_dir: loader_folder,
    pointing_to: relative_script,
  )
endforeach
