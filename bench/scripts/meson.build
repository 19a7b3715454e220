# For counting AArch64 instructions under qemu. Duktape takes long to compile, so only the target
# `benchmarks` builds these.
if cpu != 'aarch64' or not add_languages('c', native: true, required: false)
  subdir_done()
endif
bench_programs += shared_module(
  'counter',
  'counter.c',
  c_args: '-D_GNU_SOURCE',
  native: true,
  build_by_default: false,
)

# Debian's duktape-dev has the whole interpreter as one file of C.
duktape = '/usr/share/duktape'
if import('fs').is_file(duktape / 'duktape.c')
  builds = variants
  if 'hardened' in variants
    # Clang's schemes alone. They cannot run without the library, whose share is not counted.
    builds += {
      'bare': declare_dependency(
        compile_args: ['-ffixed-x18', '-fsanitize=safe-stack,shadow-call-stack'],
        dependencies: variants['hardened'].partial_dependency(link_args: true, links: true),
      ),
    }
  endif
  foreach variant, sfiber : builds
    bench_programs += executable(
      'duktape-' + variant,
      'run.c',
      duktape / 'duktape.c',
      c_args: ['-isystem', duktape],
      dependencies: [sfiber, cc.find_library('m')],
      override_options: ['debug=false', 'unity=off', 'warning_level=0', 'werror=false'],
      build_by_default: false,
    )
  endforeach
endif
