/* The ways into hardened code from a thread that may have no unsafe stack. */
#include "arch/interposed.h"
#include "asm.h"

    .text

/* Jumps to r11, after giving the thread its stacks if it has none. Arguments pass untouched. */
HIDDEN sf_call_in
    LANDING_PAD
    mov __safestack_unsafe_stack_ptr@gottpoff(%rip), %r10
    cmpq $0, %fs:(%r10)
    je 1f
    NOTRACK jmp *%r11
1:
.irp register, rax, rdi, rsi, rdx, rcx, r8, r9, r11
    SAVE %\register
.endr
    sub $136, %rsp
    .cfi_adjust_cfa_offset 136
.irp n, 0, 1, 2, 3, 4, 5, 6, 7
    movups %xmm\n, 16 * \n(%rsp)
.endr
    call sf_adopt_thread
.irp n, 0, 1, 2, 3, 4, 5, 6, 7
    movups 16 * \n(%rsp), %xmm\n
.endr
    add $136, %rsp
    .cfi_adjust_cfa_offset -136
.irp register, r11, r9, r8, rcx, rdx, rsi, rdi, rax
    RESTORE %\register
.endr
    NOTRACK jmp *%r11
END sf_call_in

.macro ENTRY name, function
EXPORTED \name
    LANDING_PAD
    lea \function(%rip), %r11
    jmp sf_call_in
END \name
.endm

#define INTERPOSE(name) ENTRY name, sf_interposed_##name;
    SF_INTERPOSED(INTERPOSE)
    ENTRY sfiber_abi_start_module, sf_start_module

HIDDEN sf_route_signal
    LANDING_PAD
    mov %r11, %rcx
    jmp sf_handle_signal
END sf_route_signal

HIDDEN sf_arch_call_handler
    LANDING_PAD
    NOTRACK jmp *%rcx
END sf_arch_call_handler

HIDDEN sf_arch_stubs
.set offset, 0
.rept SF_STUB_COUNT
    endbr64
    mov $offset, %r11d
    .byte 0xe9                  /* A jmp of fixed length: no assembler need weigh 16,384 of them. */
    .long 1f - . - 4
    int3
.set offset, offset + SF_STUB_SIZE
.endr
1:  lea sf_stub_entries(%rip), %r10
    add %r11, %r10
    mov 8(%r10), %r11
    jmp *(%r10)
END sf_arch_stubs
