/* Linked into every hardened executable and shared library, to announce it to the library. */
#include "arch/module.h"
#include "asm.h"

    MODULE sf_module_constructor, 0, 0, 0, 0, 0

    .text
HIDDEN sf_module_constructor
    LANDING_PAD
    lea sfiber_abi_module(%rip), %rdi
    jmp sfiber_abi_start_module@PLT
END sf_module_constructor
