# Each example is built against each library, as NAME-plain and NAME-hardened.
# `examples` maps a name to its sources, its dependencies and the shared part that it 'uses';
# `example_programs` has the results.

example_fs = import('fs')
server_sources = files('common/options.c', 'common/server.c')

examples = {
  'generator': {'sources': files('generator.c')},
  'protection': {'sources': files('protection.c')},
  'echo': {'sources': files('echo.c')},
}

# llhttp is compiled from source for each variant: an archive that was built without the hardened
# flags might use x18.
have_llhttp = example_fs.is_file('/usr/share/llhttp/llhttp.c')
if have_llhttp
  llhttp_sources = files(
    '/usr/share/llhttp/api.c',
    '/usr/share/llhttp/http.c',
    '/usr/share/llhttp/llhttp.c',
  )
  llhttp_include = include_directories('/usr/share/include/llhttp', is_system: true)
  http_sources = files(
    'http/connection.c',
    'http/folder.c',
    'http/reply.c',
    'http/request.c',
    'http/site.c',
  )
  examples += {'http': {'sources': files('http/main.c'), 'uses': 'web'}}
else
  message('Leaving out the examples http and https: no llhttp source (Debian: node-llhttp)')
endif

example_openssl = dependency('openssl', version: '>=1.1.1', method: 'pkg-config', required: false)
if not example_openssl.found()
  message('Leaving out the example https: no OpenSSL (Debian: libssl-dev)')
elif have_llhttp
  examples += {
    'https': {
      'sources': files('https/main.c', 'https/tls.c'),
      'dependencies': [example_openssl],
      'uses': 'web',
    },
  }
endif

example_hiredis = dependency('hiredis', method: 'pkg-config', include_type: 'system', required: false)
if example_hiredis.found()
  kv_sources = files(
    'kv/client.c',
    'kv/commands.c',
    'kv/main.c',
    'kv/parser.c',
    'kv/pubsub.c',
    'kv/store.c',
  )
  examples += {'kv': {'sources': kv_sources, 'dependencies': [example_hiredis], 'uses': 'server'}}
else
  message('Leaving out the example kv: no hiredis (Debian: libhiredis-dev)')
endif

example_curl = dependency('libcurl', version: '>=7.85', method: 'pkg-config', required: false)
if example_curl.found()
  examples += {'fetch': {'sources': files('fetch.c'), 'dependencies': [example_curl]}}
else
  message('Leaving out the example fetch: no libcurl 7.85 or later (Debian: libcurl4-openssl-dev)')
endif

example_programs = {}
foreach variant, sfiber_variant : variants
  compiled_with = sfiber_variant.partial_dependency(compile_args: true, includes: true)
  server = static_library('server-' + variant, server_sources, dependencies: compiled_with)
  parts = {'server': declare_dependency(link_with: server)}
  if have_llhttp
    llhttp = static_library(
      'llhttp-' + variant,
      llhttp_sources,
      c_args: '-w',
      include_directories: llhttp_include,
      dependencies: compiled_with,
    )
    web = static_library(
      'web-' + variant,
      http_sources,
      include_directories: llhttp_include,
      dependencies: compiled_with,
    )
    parts += {
      'web': declare_dependency(
        include_directories: llhttp_include,
        link_with: [web, server, llhttp],
      ),
    }
  endif
  foreach name, example : examples
    example_programs += {
      name + '-' + variant: executable(
        name + '-' + variant,
        example['sources'],
        dependencies: [
          sfiber_variant,
          example.get('dependencies', []),
          parts.get(example.get('uses', ''), []),
        ],
      ),
    }
  endforeach
endforeach
