/*
 * The second returns of setjmp and vfork. A caller built with SafeStack resets the unsafe stack
 * pointer by itself; this is for callers that are not, and jump out of frames that are.
 */
#include "arch/interposed.h"
#include "asm.h"

/* A word that glibc leaves alone, both in a jmp_buf and in pthread_cleanup_push's shorter buffer. */
#define JUMP_UNSAFE 96

    .text

.macro THEN_AS_LIBC name, common
EXPORTED \name
    LANDING_PAD
    mov sf_real_\name(%rip), %rdx
    lea \common(%rip), %r11
    jmp sf_call_in
END \name
.endm

#define SETJMP(name) THEN_AS_LIBC name, sf_arch_setjmp;
#define LONGJMP(name) THEN_AS_LIBC name, sf_arch_longjmp;
    SF_SETJMP_FAMILY(SETJMP)
    SF_LONGJMP_FAMILY(LONGJMP)

/* rdi = the buffer, rsi = glibc's second argument, rdx = glibc's function. */
HIDDEN sf_arch_setjmp
    mov __safestack_unsafe_stack_ptr@gottpoff(%rip), %rcx
    mov %fs:(%rcx), %rax
    xor sf_jump_secret(%rip), %rax
    mov %rax, JUMP_UNSAFE(%rdi)
    jmp *%rdx
END sf_arch_setjmp

HIDDEN sf_arch_longjmp
    mov __safestack_unsafe_stack_ptr@gottpoff(%rip), %rcx
    mov JUMP_UNSAFE(%rdi), %rax
    xor sf_jump_secret(%rip), %rax
    mov %rax, %fs:(%rcx)
    jmp *%rdx
END sf_arch_longjmp

/* The child runs on the parent's stacks, so what the parent needs afterwards stays in registers. */
EXPORTED vfork
    LANDING_PAD
    pop %rdi
    .cfi_adjust_cfa_offset -8
    .cfi_register %rip, %rdi
    mov __safestack_unsafe_stack_ptr@gottpoff(%rip), %rsi
    mov %fs:(%rsi), %rdx
    mov $58, %eax               /* SYS_vfork */
    syscall
    mov %rdx, %fs:(%rsi)
    push %rdi
    .cfi_adjust_cfa_offset 8
    .cfi_offset %rip, -8
    test %rax, %rax
    js 1f
    ret
1:  mov %rax, %rdi
    lea sf_vfork_failed(%rip), %r11
    jmp sf_call_in
END vfork
