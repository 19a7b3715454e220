if not sfiber_openssl.found()
  subdir_done()
endif

# Under qemu these are slow, and the hardened build asks more of the same code.
openssl_variants = variants.keys()
if meson.is_cross_build() and slow_tests.disabled()
  openssl_variants = []
elif meson.is_cross_build() and 'hardened' in variants
  openssl_variants = ['hardened']
endif

check_tests += {
  'openssl-connections': {
    'sources': files(
      'failures.c',
      'floods.c',
      'handshakes.c',
      'peers.c',
      'resumption.c',
      'streams.c',
    ),
    'shared': ['io/helpers.c'],
    'dependencies': [sfiber_openssl],
    'only': openssl_variants,
  },
}
if has_cpp
  check_tests += {
    'openssl-exceptions': {
      'sources': files('exceptions.cc'),
      'dependencies': [sfiber_openssl],
      'only': openssl_variants,
    },
  }
endif

foreach variant : openssl_variants
  relay = executable(
    'relay-' + variant,
    'relay.c',
    dependencies: [sfiber_openssl, variants[variant]],
    override_options: test_options,
  )
  test(
    'openssl-peers-' + variant,
    find_program('python3', native: true),
    args: ['-B', '-m', 'unittest', '--verbose', 'test_peers'],
    workdir: meson.current_source_dir(),
    env: {'RELAY': relay.full_path(), 'EMULATOR': meson.is_cross_build() ? 'qemu-' + cpu : ''},
    depends: relay,
    suite: ['openssl', variant],
    timeout: 300,
  )
endforeach
