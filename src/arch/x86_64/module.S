/*
 * Linked into every hardened executable and shared library, to announce it to the library,
 * and to serve the entries of its functions.
 */
#include "arch/module.h"
#include "asm.h"

    MODULE sf_module_constructor, 0, 0, 0, 0, 0

    .text
HIDDEN sf_module_constructor
    LANDING_PAD
    lea sfiber_abi_module(%rip), %rdi
    jmp sfiber_abi_start_module@PLT
END sf_module_constructor

    THUNK_SECTION

/* An entry comes here if its caller lies outside the module, or at or above this address. */
HIDDEN sfiber_abi_enter
    jmp *sfiber_abi_call_in@GOTPCREL(%rip)
END sfiber_abi_enter

/* An entry calls this before a function that has an unsafe frame. No register is lost. */
HIDDEN sfiber_abi_need_stack
    mov %r11, -8(%rsp)
    mov __safestack_unsafe_stack_ptr@gottpoff(%rip), %r11
    cmpq $0, %fs:(%r11)
    mov -8(%rsp), %r11
    je 1f
    ret
1:  jmp *sfiber_abi_adopt_thread@GOTPCREL(%rip)
END sfiber_abi_need_stack
