project('greeting', 'c')

foreach library : ['sfiber', 'sfiber-hardened']
  executable('greeting-' + library, 'greeting.c', dependencies: dependency(library))
endforeach
