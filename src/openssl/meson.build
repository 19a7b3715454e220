# sfiber-openssl: TLS with deadlines. Defines `sfiber_openssl`, a dependency that may be not found.
# With src/ on the include path, a header here would hide one of OpenSSL's that has the same name.
sfiber_openssl = dependency('', required: false)
openssl = dependency(
  'openssl',
  version: '>=3.0',
  method: 'pkg-config',
  required: get_option('openssl'),
)
# With musl-gcc, pkg-config offers an OpenSSL that is built for glibc.
have_openssl = get_option('openssl').require(
  openssl.found() and cc.has_header('openssl/ssl.h', dependencies: openssl),
  error_message: 'the compiler cannot find OpenSSL\'s headers',
).allowed()
summary(
  {'sfiber-openssl': have_openssl ? 'yes' : 'left out: disabled, or no OpenSSL 3'},
  section: 'Libraries',
)
if not have_openssl
  subdir_done()
endif

# It uses the public API and links neither variant, so the program's choice supplies that. To a
# hardened program it is a stock library, like OpenSSL; that is why there is no archive.
openssl_library = shared_library(
  'sfiber-openssl',
  files(
    'chains.c',
    'client.c',
    'connection.c',
    'handshake.c',
    'identity.c',
    'operation.c',
    'pace.c',
    'queue_bio.c',
    'reverify.c',
    'server.c',
    'stream.c',
    'transport.c',
  ),
  c_args: library_cflags + ['-fexceptions'], # for clean-up when a callback throws
  include_directories: public_includes,
  dependencies: [openssl, dependency('threads')],
  gnu_symbol_visibility: 'hidden',
  link_args: [
    '-Wl,--version-script=' + meson.current_source_dir() / 'openssl.map',
    '-Wl,-Bsymbolic-functions',
    '-Wl,-z,now',
    '-Wl,-z,relro',
  ],
  link_depends: 'openssl.map',
  override_options: 'b_lundef=false',
  version: meson.project_version(),
  install: true,
)
companion_libraries += openssl_library
sfiber_openssl = declare_dependency(
  include_directories: public_includes,
  link_with: openssl_library,
  dependencies: openssl,
)
meson.override_dependency('sfiber-openssl', sfiber_openssl, static: false)
pkgconfig.generate(
  openssl_library,
  description: 'TLS for sfiber\'s tasks; name it before sfiber or sfiber-hardened',
  requires: openssl,
)
