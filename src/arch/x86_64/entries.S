/* The ways into hardened code from a thread that may have no unsafe stack. */
#include "arch/interposed.h"
#include "asm.h"

    .text

/* Jumps to r11, after giving the thread its stacks if it has none. No other register changes. */
HIDDEN sf_call_in
    LANDING_PAD
    mov %r10, -8(%rsp)
    mov __safestack_unsafe_stack_ptr@gottpoff(%rip), %r10
    cmpq $0, %fs:(%r10)
    mov -8(%rsp), %r10
    jne 1f
    call sf_arch_adopt_thread
1:  NOTRACK jmp *%r11
END sf_call_in

/* For XSAVE: x87, SSE, AVX, AVX-512 and APX. Nothing here touches AMX's tiles, which are large. */
#define SAVED_STATE 0x800e7
#define OSXSAVE_BIT 27

/*
 * Calls sf_adopt_thread on the way into a function, whose convention may keep any register or pass
 * an argument in it. libc would lose most, and the far ends of the wide ones.
 */
EXPORTED sfiber_abi_adopt_thread
    PLACE sf_arch_adopt_thread
    LANDING_PAD
    SAVE %rbp
    mov %rsp, %rbp
    .cfi_def_cfa_register %rbp
    push %rbx
    .cfi_rel_offset %rbx, -8
.irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
    push %\register
.endr
    and $-64, %rsp
    mov $1, %eax
    cpuid
    bt $(OSXSAVE_BIT), %ecx
    jc 1f
    sub $512, %rsp
    fxsave64 (%rsp)
    call sf_adopt_thread
    fxrstor64 (%rsp)
    jmp 3f

1:  mov $0xd, %eax
    xor %ecx, %ecx
    cpuid                       /* ebx = the size of the area */
    add $63, %ebx
    and $-64, %ebx
2:  push $0                     /* XRSTOR wants a clean header, and this steps over no guard. */
    sub $8, %ebx
    jnz 2b
    mov $(SAVED_STATE), %eax
    xor %edx, %edx
    xsave64 (%rsp)
    call sf_adopt_thread
    mov $(SAVED_STATE), %eax
    xor %edx, %edx
    xrstor64 (%rsp)

3:  lea -80(%rbp), %rsp
.irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
    pop %\register
.endr
    pop %rbx
    .cfi_restore %rbx
    .cfi_def_cfa_register %rsp
    RESTORE %rbp
    ret
END sfiber_abi_adopt_thread

/*
 * Where an entry sends a caller from another module, if the function may throw. Calls r11, with a
 * copy of r10 bytes of arguments, from a frame that remembers the unsafe stack pointer.
 */
EXPORTED sfiber_abi_call_in
    .cfi_personality 0x1b, sf_call_in_personality /* DW_EH_PE_pcrel | DW_EH_PE_sdata4 */
    LANDING_PAD
    lea sf_arch_call_in_return(%rip), %rax
    cmp %rax, (%rsp)
    jne 1f
    NOTRACK jmp *%r11           /* A chain of tail calls must take no room. */
1:  SAVE %rbp
    mov %rsp, %rbp
    .cfi_def_cfa_register %rbp
    mov __safestack_unsafe_stack_ptr@gottpoff(%rip), %rax
    push %fs:(%rax)
    push %rax
    test %r10d, %r10d
    jz 3f
2:  push 8(%rbp, %r10)
    sub $8, %r10d
    jnz 2b
3:  NOTRACK call *%r11
    .globl sf_arch_call_in_return, sf_arch_call_in_landing
    .hidden sf_arch_call_in_return, sf_arch_call_in_landing
sf_arch_call_in_return:
    .cfi_remember_state
    leave
    .cfi_def_cfa %rsp, 8
    .cfi_restore %rbp
    ret
    .cfi_restore_state

    /* rax = the exception, rdx = _Unwind_Resume. A thread that had no stack keeps its new one. */
sf_arch_call_in_landing:
    LANDING_PAD
    mov -8(%rbp), %rcx
    mov -16(%rbp), %rsi
    jrcxz 4f
    mov %rcx, %fs:(%rsi)
4:  mov %rax, %rdi
    leave
    .cfi_def_cfa %rsp, 8
    .cfi_restore %rbp
    jmp *%rdx
END sfiber_abi_call_in

/*
 * For __builtin_return_address: rdi = what that gave, rsi = the function's frame. If it was called
 * in, the next frame has the caller.
 */
EXPORTED sfiber_abi_caller
    LANDING_PAD
    lea sf_arch_call_in_return(%rip), %rax
    cmp %rax, %rdi
    jne 1f
    mov (%rsi), %rsi
    mov 8(%rsi), %rdi
1:  mov %rdi, %rax
    ret
END sfiber_abi_caller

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
1:  mov %r10, -8(%rsp)          /* Some conventions keep it. */
    lea sf_stub_entries(%rip), %r10
    add %r11, %r10
    mov (%r10), %r11
    mov %r11, -16(%rsp)
    mov 8(%r10), %r11
    mov -8(%rsp), %r10
    jmp *-16(%rsp)
END sf_arch_stubs
