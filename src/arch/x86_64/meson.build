switch_source = files('switch.S')

arch_hardened_cflags = []
arch_hardened_libs = []
has_shadow_stack = false
