docs_emulator = meson.is_cross_build() ? 'qemu-' + cpu : ''

# Compiles against this build through the -uninstalled.pc files, so with the flags that users get.
if get_option('b_sanitize') == 'none'
  foreach variant, library : libraries
    # Under qemu the manual's programs are slow, and the hardened build asks more of them.
    if meson.is_cross_build() and variant == 'plain' and 'hardened' in libraries
      continue
    endif
    test(
      'docs-' + variant,
      find_program('python3', native: true),
      args: ['-B', '-m', 'unittest', 'discover', '-v'],
      workdir: meson.current_source_dir(),
      env: {
        'DOCS_CC': ' '.join(cc.cmd_array()),
        'DOCS_CXX': has_cpp ? ' '.join(meson.get_compiler('cpp').cmd_array()) : '',
        'DOCS_EMULATOR': docs_emulator,
        'DOCS_LIBRARY': library.name(),
        'DOCS_LIBRARY_FILE': library.full_path(),
        'DOCS_PKG_CONFIG_PATH': meson.global_build_root() / 'meson-uninstalled',
      },
      depends: library,
      suite: ['docs', variant],
      timeout: 300,
    )
  endforeach
endif
