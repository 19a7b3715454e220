/* See ../patterns.h. */
#include "asm.h"

#define CALLEE_SAVED %rbx, %rbp, %r12, %r13, %r14, %r15

    .text

EXPORTED call_with_patterns
    LANDING_PAD
.irp register, CALLEE_SAVED
    SAVE \register
.endr
    push %rdx
    .cfi_adjust_cfa_offset 8
.irp register, CALLEE_SAVED
    inc %rdx
    mov %rdx, \register
.endr
    mov %rdi, %rax
    mov %rsi, %rdi
    call *%rax

    pop %rdx
    .cfi_adjust_cfa_offset -8
    xor %eax, %eax
.irp register, CALLEE_SAVED
    inc %rdx
    sub %rdx, \register
    neg \register               /* Carries unless it is zero. */
    adc %eax, %eax
.endr
.irp register, %r15, %r14, %r13, %r12, %rbp, %rbx
    RESTORE \register
.endr
    ret
END call_with_patterns

EXPORTED break_the_convention
    LANDING_PAD
.irp register, CALLEE_SAVED
    not \register
.endr
    ret
END break_the_convention
