# These build a release of their own with Clang 19, whatever this build uses, and that is slow.
# So they run only on request: `meson test --suite packaging --no-rebuild`.
if not meson.is_cross_build()
  test(
    'packaging',
    find_program('python3', native: true),
    args: ['-B', '-m', 'unittest', 'discover', '-v'],
    workdir: meson.current_source_dir(),
    suite: 'packaging',
    timeout: 900,
  )
endif
