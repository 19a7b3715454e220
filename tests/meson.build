check = dependency('check', required: extras['tests'])
if not check.found()
  subdir_done()
endif
has_cpp = add_languages('cpp', native: false, required: extras['tests'])

# What takes long, or needs more than Check, zlib, SQLite and OpenSSL, is built only if this allows.
slow_tests = get_option('slow_tests')

# -Dwerror is for the library alone, and only its files can be compiled as one.
test_options = ['werror=false', 'unity=off']
test_includes = include_directories('.')

# For each variant, what a Check test links: Check, the library, and main().
test_support = {}
foreach variant, sfiber : variants
  test_support += {
    variant: declare_dependency(
      dependencies: [sfiber, check],
      include_directories: test_includes,
      link_with: static_library(
        'support-' + variant,
        'support/main.c',
        dependencies: [sfiber, check],
        include_directories: test_includes,
        override_options: test_options,
      ),
    ),
  }
endforeach

# From a test's name to its 'sources', and optionally 'shared' (sources that other tests have too,
# compiled once for each variant), 'dependencies', 'c_args', 'only' (a list of variants),
# 'settings' (more arguments of executable()), 'env' (a dictionary) and 'slow' (true).
check_tests = {}

# tests/ mirrors src/.
subdir('arch')
subdir('stack')
subdir('fiber')
subdir('sched')
subdir('policy')
subdir('task')
subdir('sync')
subdir('blocking')
subdir('io')
subdir('net')
subdir('process')
subdir('select')
subdir('debug')
subdir('check')
subdir('abi')
subdir('hooks')
subdir('openssl')
subdir('stress')

shared_objects = {}
foreach name, spec : check_tests
  foreach variant : spec.get('only', variants.keys())
    if variant not in variants or (spec.get('slow', false) and slow_tests.disabled())
      continue
    endif
    objects = []
    foreach source : spec.get('shared', [])
      key = source.underscorify() + '-' + variant
      if key not in shared_objects
        shared_objects += {
          key: static_library(
            key,
            source,
            dependencies: test_support[variant],
            override_options: test_options,
          ).extract_all_objects(recursive: false),
        }
      endif
      objects += shared_objects[key]
    endforeach
    program = executable(
      name + '-' + variant,
      spec['sources'],
      objects: objects,
      c_args: spec.get('c_args', []),
      cpp_args: spec.get('c_args', []),
      dependencies: [test_support[variant], spec.get('dependencies', [])],
      override_options: test_options,
      kwargs: spec.get('settings', {}),
    )
    test(
      name + '-' + variant,
      program,
      env: spec.get('env', {}),
      suite: [name.split('-')[0], variant],
      timeout: 600,
    )
  endforeach
endforeach

subdir('docs')

# The tests of memory use count on malloc's defaults.
add_test_setup('default', env: {'GLIBC_TUNABLES': ''}, is_default: not meson.is_subproject())
