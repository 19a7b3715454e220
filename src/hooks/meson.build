# sfiber-hooks: makes libc's blocking calls park their task. Defines `sfiber_hooks`, which goes
# before a variant among a program's dependencies.
sfiber_hooks = dependency('', required: false)
hooks_option = get_option('hooks').require(glibc, error_message: 'sfiber-hooks needs glibc')
if not hooks_option.allowed()
  hooks_summary = get_option('hooks').disabled() ? 'the option is disabled' : 'it needs glibc'
  summary('sfiber-hooks', 'left out: ' + hooks_summary, section: 'Libraries')
  subdir_done()
endif
summary('sfiber-hooks', 'yes', section: 'Libraries')

# Exceptions pass through pthread_once and the wrappers of signal handlers, and x18 through those.
hooks_cflags = library_cflags + ['-fexceptions', '-U_FORTIFY_SOURCE']
hooks_cflags += cpu == 'aarch64' ? ['-ffixed-x18'] : []
# Before version 21 Clang puts no BTI where the unwinder lands, and GCC 14's gets there by a branch.
if cpu == 'aarch64' and cc.get_id() == 'clang' and cc.version().version_compare('<21')
  hooks_cflags += '-mbranch-protection=pac-ret'
endif
# TSan calls the hooks before it has started. One type stands for all signal handlers.
if get_option('b_sanitize') != 'none'
  hooks_cflags += cc.get_supported_arguments('-fno-sanitize=thread', '-fno-sanitize=function')
endif

# It is stock code, and links neither variant: its calls go to the one that the program has.
hooks_library = shared_library(
  'sfiber-hooks',
  files(
    'call.c',
    'caller.c',
    'claim.c',
    'close.c',
    'connection.c',
    'epoll_sets.c',
    'frame_lists.c',
    'handlers.c',
    'jumps.c',
    'libc.c',
    'locks.c',
    'lookup.c',
    'name_services.c',
    'pipe.c',
    'poll.c',
    'receive.c',
    'select.c',
    'sleep.c',
    'socket.c',
    'splice.c',
    'statics.c',
    'task.c',
    'transfer.c',
  ),
  c_args: hooks_cflags,
  link_args: [
    '-Wl,--version-script=' + meson.current_source_dir() / 'hooks.map',
    # One hook calls another, and must not reach a program's stand-in that is built on the first.
    '-Wl,-Bsymbolic-functions',
    '-Wl,-z,now',
    '-Wl,-z,relro',
    '-Wl,-z,nodelete',
  ],
  link_depends: 'hooks.map',
  override_options: ['b_lundef=false', 'b_lto=false'],
  install: true,
  kwargs: library_settings,
)
companion_libraries += hooks_library
hooks_anchor = static_library(
  'sfiber-hooks-anchor',
  'anchor.c',
  c_args: library_cflags,
  include_directories: public_includes,
  pic: true,
  override_options: 'b_lto=false',
  install: true,
)
hooks_link_args = ['-Wl,-u,sfiber_hooks_anchor_']

sfiber_hooks = declare_dependency(
  include_directories: public_includes,
  link_with: [hooks_anchor, hooks_library],
  link_args: hooks_link_args,
)
meson.override_dependency('sfiber-hooks', sfiber_hooks, static: false)
pkgconfig.generate(
  name: 'sfiber-hooks',
  description: 'Makes blocking calls park their task; name sfiber or sfiber-hardened after it',
  libraries: [hooks_link_args, hooks_anchor, hooks_library],
)
