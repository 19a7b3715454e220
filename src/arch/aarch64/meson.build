switch_source = files('switch.S')

# Landing pads cost nothing where BTI is absent. A builder's own choice of protection stands.
arch_cflags = cc.get_define('__ARM_FEATURE_BTI_DEFAULT') == '' ? ['-mbranch-protection=bti'] : []

arch_hardened_cflags = [
  '-ffixed-x18',
  '-fsanitize=shadow-call-stack',
  # Sends each call through a pointer to a thunk, which module.S supplies so as to keep x18.
  '-mharden-sls=blr',
  # A tail call through a pointer would have no such thunk.
  '-fno-optimize-sibling-calls',
  # At -Oz, outlined code calls through pointers with no thunk, and spills return addresses to the
  # machine stack.
  '-mno-outline',
]
arch_hardened_libs = [
  # With LTO it is the linker that outlines.
  '-mno-outline',
  # The static libgcc uses x18 to multiply and divide long doubles.
  '-shared-libgcc',
]
# libtool drops -ffixed-x18 and -shared-libgcc from a link,
# but passes on the name of a file that holds them.
arch_link_flags_file = files('link-flags')
has_shadow_stack = true

arch_abi_sources = files('adopt.S', 'entries.S', 'jumps.S', 'x18_use.c')
module_source = files('module.S')
