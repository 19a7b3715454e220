public_includes = include_directories('.')

install_headers('sfiber.h')
install_subdir('sfiber', install_dir: get_option('includedir'))
