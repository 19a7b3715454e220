/*
 * The switch on AArch64.
 *
 *                      a new fiber                   a suspended fiber
 *     machine      | control block |                 | control block |
 *     stack        +---------------+ <- sp           | its frames    |
 *                                                    +---------------+ <- sp
 *
 *     shadow                                         +---------------------+ <- mark
 *     stack        +---------------------+ <- mark   | the end of the stub |
 *     (grows up)   | sf_arch_fiber_start |           | return addresses    |
 *
 * The context holds sp, x29, x19, the unsafe stack pointer and the mark, which is x18 plus the
 * process's secret. Without a shadow stack it holds the place to resume instead. The stub has told
 * the compiler that every other register is lost.
 *
 * At sfiber_jump_*:  x0 = the fiber, x1 = the value, x30 = where to resume.
 * Where it resumes:  x0 = the fiber, x1 = the value, x2 = the fiber that was left.
 *
 * A signal is safe anywhere. sp, x18 and the unsafe stack pointer each change in one instruction,
 * from the top of one fiber's frames to the top of the other's. A handler pushes at x18 or at the
 * running fiber's mark, and a fiber's mark is its top from before it stops being the running one
 * until after x18 is loaded from it.
 */
#include "asm.h"

    .text

/* x2 = the running fiber, x3 = the exception state, x9 = their address, x10 = the thread pointer. */
.macro LOAD_RUNNING
    mrs x10, tpidr_el0
    TLS_OFFSET x9, sfiber_abi_running
    add x9, x10, x9
    ldp x2, x3, [x9, #SF_RUNNING_FIBER]
.endm

.macro CFI_OF_NEW_FIBER
    .cfi_def_cfa x4, 0
    .cfi_register x29, x6
    .cfi_register x19, x7
.endm

/* Leaves the fiber in x2 for the one in x0. Loads come first, so that none waits for a store. */
.macro SWAP
    ldp x6, x7, [x0, #SF_CONTEXT_FP]
#if SF_SHADOW_STACK
    ldp x4, x5, [x0, #SF_CONTEXT_SP]
#else
    ldp x5, x4, [x0, #SF_CONTEXT_PC]
#endif
#if SF_UNSAFE_STACK
    TLS_OFFSET x11, __safestack_unsafe_stack_ptr
    ldr x13, [x0, #SF_CONTEXT_UNSAFE]
    ldr x14, [x10, x11]
    str x14, [x2, #SF_CONTEXT_UNSAFE]
    str x13, [x10, x11]
#endif
    mov x3, sp
    stp x29, x19, [x2, #SF_CONTEXT_FP]
    .cfi_remember_state
#if SF_SHADOW_STACK
    LOAD x12, sf_secret
    str x30, [x18], #8
    .cfi_escape 0x16, 18, 2, 0x82, 0x78 /* DW_CFA_val_expression: x18 was DW_OP_breg18 - 8 */
    add x13, x18, x12
    stp x3, x13, [x2, #SF_CONTEXT_SP]
    str x0, [x9, #SF_RUNNING_FIBER]
    sub x18, x5, x12
    CFI_OF_NEW_FIBER
    CFI_BELOW_X18 30, 8
    ldr x5, [x18, #-8]!
    .cfi_restore x18
#else
    stp x30, x3, [x2, #SF_CONTEXT_PC]
    str x0, [x9, #SF_RUNNING_FIBER]
    CFI_OF_NEW_FIBER
#endif
    .cfi_register x30, x5
    mov sp, x4
    mov x29, x6
    mov x19, x7
    br x5                       /* A ret would be predicted to go to the caller of the stub. */
    .cfi_restore_state
.endm

/*
 * Anything unusual goes to C: a bad target, a thread's first switch, a fiber whose gate is shut,
 * or a C++ exception that is being thrown or handled.
 */
.macro CHECKED_SWAP how
    LOAD_RUNNING
    cbz x2, 1f
.if \how == SF_HOW_SUSPEND
    ldr x0, [x2, #SF_CONTEXT_PARENT]
.endif
    cbz x0, 1f
    ldp x4, x5, [x3]
    ldr x6, [x2, #SF_CONTEXT_GATE]
    ldr x7, [x0, #SF_CONTEXT_OWNER]
.Lcompare_\how:
    cmn x4, x5                  /* A pointer and a count: the sum is 0 only if both are. */
    ccmp x6, x7, #0, eq
.if \how == SF_HOW_SWITCH
    ccmp x0, x2, #4, eq         /* The other two need not: no fiber is its own parent. */
    b.eq .Lretry_\how
.elseif \how == SF_HOW_RESUME
    ldr x8, [x0, #SF_CONTEXT_PARENT]
    ccmp x8, x2, #0, eq
    b.ne .Lretry_\how
.else
    b.ne .Lretry_\how
.endif
    SWAP
.Lunusual_\how:
1:  mov w2, #\how
    b sf_arch_jump_slowly
.endm

.macro PAIR op, first, second, offset
    \op \first, \second, [sp, #\offset]
.ifc \op, stp
    .cfi_rel_offset \first, \offset
    .cfi_rel_offset \second, \offset + 8
.else
    .cfi_restore \first
    .cfi_restore \second
.endif
.endm

.macro CALLEE_SAVED op
    PAIR \op, x19, x20, 16
    PAIR \op, x21, x22, 32
    PAIR \op, x23, x24, 48
    PAIR \op, x25, x26, 64
    PAIR \op, x27, x28, 80
    PAIR \op, d8, d9, 96
    PAIR \op, d10, d11, 112
    PAIR \op, d12, d13, 128
    PAIR \op, d14, d15, 144
.endm

/* What the stub does, in a frame that keeps the registers that a function must. */
.macro KEEPING_REGISTERS jump, wakes
    OPEN_FRAME 160
    CALLEE_SAVED stp
    adr x30, 1f
    b \jump
.ifb \wakes
    brk #0x5f1                  /* The mark of a stub that can be unwound. */
.else
    PLACE \wakes
.endif
1:  BTI_J
    mov x0, x1
    CALLEE_SAVED ldp
    CLOSE_FRAME 160
.endm

/* For callers that were not compiled to keep x18. One that has no fiber yet has none to switch to. */
.macro ACCEPT_ANY_X18
#if SF_SHADOW_STACK
    LOAD_RUNNING
    cbz x2, 2f
    LOAD x12, sf_secret
    RECOVER_X18 x2, x12, x4, x5
2:
#endif
.endm

/* Such a caller's next switch starts from the mark, which this one has left above x18. */
.macro LOWER_MARK
#if SF_SHADOW_STACK
    RUNNING_FIBER x2, x9
    LOAD x12, sf_secret
    add x5, x18, x12
    str x5, [x2, #SF_CONTEXT_MARK]
#endif
.endm

.macro ENTRIES name, how
EXPORTED sfiber_jump_\name, 6
    BTI_C
#ifdef SFIBER_HARDENED
    ACCEPT_ANY_X18
    OPEN_FRAME 16
    adr x30, 1f
    b .Ljump_\name
1:  BTI_J
    CLOSE_FRAME 16
    LOWER_MARK
    br x30
END sfiber_jump_\name

EXPORTED sfiber_jump_shadowed_\name, 6
    BTI_C
#endif
.Ljump_\name:
    CHECKED_SWAP \how
#ifdef SFIBER_HARDENED
END sfiber_jump_shadowed_\name
#else
END sfiber_jump_\name
#endif

EXPORTED sfiber_\name
    BTI_C
    ACCEPT_ANY_X18
.if \how == SF_HOW_SUSPEND
    mov x1, x0
.endif
    KEEPING_REGISTERS .Ljump_\name
    LOWER_MARK
    ret
END sfiber_\name
.endm

    PLACE sf_arch_entries
    ENTRIES switch, SF_HOW_SWITCH
    ENTRIES resume, SF_HOW_RESUME
    ENTRIES suspend, SF_HOW_SUSPEND

/* As at sfiber_jump_*, with w2 = which of them. */
HIDDEN sf_arch_jump_slowly
    LOAD x3, sf_arch_hwcap2
    tbnz x3, #SF_HWCAP2_SME_BIT, sf_arch_jump_with_sme
.Ljump_to_c:
    OPEN_FRAME 16
    bl sf_switch_slowly
    mov x1, x0
    CLOSE_FRAME 16
    br x30
END sf_arch_jump_slowly

HIDDEN sf_arch_jump_unchecked
    LOAD_RUNNING
    SWAP
END sf_arch_jump_unchecked

HIDDEN sf_arch_switch_unchecked
    BTI_C
    KEEPING_REGISTERS sf_arch_jump_unchecked, sf_arch_unchecked_wakes
    ret
END sf_arch_switch_unchecked

/* The outermost frame of every fiber. It never returns, so it has no return address to keep. */
HIDDEN sf_arch_fiber_main
    .cfi_personality 0x1b, sf_arch_fiber_personality /* DW_EH_PE_pcrel | DW_EH_PE_sdata4 */
    .cfi_undefined x30
    nop                         /* Unwinders look one byte before a return address. */
    PLACE sf_arch_fiber_start
    BTI_J
    mov x19, x0
    mov x1, x2
    bl sf_fiber_begin
    ldp x17, x0, [x19, #SF_CONTEXT_FN]
#if SF_SHADOW_STACK
    bl sf_call_pointer          /* The function may be in a library that does not keep x18. */
#else
    blr x17
#endif
    mov x19, x0
    bl sf_fiber_end
    mov x1, x19
    adr x30, 1f
    b sf_arch_jump_unchecked
1:  udf #0
END sf_arch_fiber_main
    PLACE sf_arch_fiber_end

/* SME's registers and instructions, spelt for assemblers that lack them. */
#define SVCR s3_3_c4_c2_2 /* Bit 0: streaming mode is on. Bit 1: ZA is. */
#define TPIDR2 s3_3_c13_c0_5
#define SP 31
#define ROW_BYTES_TO_X5 .inst 0x04bf5825                /* rdsvl x5, #1 */
#define STORE_ROW_W12(base) .inst 0xe1200000 | base << 5 /* str za[w12, 0], [base] */
#define LOAD_ROW_W12(base) .inst 0xe1000000 | base << 5  /* ldr za[w12, 0], [base] */
#define STORE_ZT0(base) .inst 0xe13f8000 | base << 5     /* str zt0, [base] */
#define LOAD_ZT0(base) .inst 0xe11f8000 | base << 5      /* ldr zt0, [base] */

/*
 * With SME a gate is one more than its owner, so that every switch fails its comparison and comes
 * here, with x6 = the gate and x7 = the owner. While SME is not in use it may try again.
 */
.macro RETRY how
.Lretry_\how:
    sub x6, x6, #1
    cmp x6, x7
    ccmp x7, #0, #4, eq
    b.eq .Lunusual_\how
    mrs x8, SVCR
    cbz x8, .Lcompare_\how
    b .Lunusual_\how
.endm

HIDDEN sf_arch_jump_again
    RETRY SF_HOW_SWITCH
    RETRY SF_HOW_RESUME
    RETRY SF_HOW_SUSPEND
END sf_arch_jump_again

/* A change of mode resets the floating-point flags. */
.macro SET_SVCR value
    mrs x4, fpsr
    msr SVCR, \value
    msr fpsr, x4
.endm

/*
 * sf_arch_jump_slowly, which leaves ZA and streaming mode off for the next fiber.
 *
 * A caller that holds ZA across a call has set up a lazy save, which AAPCS64 lets any callee commit:
 * the caller then reloads ZA itself. A stub that was inlined into such a function has none, and may
 * even be in streaming mode, so there ZA is kept on the stack.
 */
HIDDEN sf_arch_jump_with_sme
    mrs x8, SVCR
    cbz x8, .Ljump_to_c
    OPEN_FRAME 32
    .cfi_def_cfa_register x29
    tbz x8, #1, 4f
    ROW_BYTES_TO_X5
    mrs x6, TPIDR2
    cbz x6, 3f

    ldp x7, x12, [x6]           /* The buffer; 16 bits of rows to save, and 48 that are reserved. */
    tst x12, #~0xffff
    b.ne 7f
    cbz x7, 2f
    cbz x12, 2f
    madd x7, x12, x5, x7
1:  sub x7, x7, x5
    sub x12, x12, #1
    STORE_ROW_W12(7)
    cbnz x12, 1b
2:  msr TPIDR2, xzr
    and x8, x8, #1
    b 4f

3:  mov x12, x5
1:  sub sp, sp, x5              /* A row at a time, so as not to step over the guard. */
    sub x12, x12, #1
    STORE_ROW_W12(SP)
    cbnz x12, 1b
    sub sp, sp, #64
    tbz x3, #SF_HWCAP2_SME2_BIT, 4f
    STORE_ZT0(SP)

4:  stp x8, x3, [x29, #16]
    SET_SVCR xzr
    bl sf_switch_slowly
    mov x1, x0
    ldp x8, x3, [x29, #16]
    SET_SVCR x8
    tbz x8, #1, 6f
    tbz x3, #SF_HWCAP2_SME2_BIT, 5f
    LOAD_ZT0(SP)
5:  ROW_BYTES_TO_X5
    mov x12, x5
    mov x7, x29
1:  sub x7, x7, x5
    sub x12, x12, #1
    LOAD_ROW_W12(7)
    cbnz x12, 1b
6:  mov sp, x29
    .cfi_remember_state
    .cfi_def_cfa_register sp
    CLOSE_FRAME 32
    br x30
    .cfi_restore_state
7:  udf #0                      /* AAPCS64: a save of an unknown form must abort. */
END sf_arch_jump_with_sme

/* A fiber wakes here in place of its stub's end, which is next on the shadow stack, or the value. */
HIDDEN sf_arch_unwind_start
    .cfi_undefined x30
    BTI_J
#if SF_SHADOW_STACK
    ldr x30, [x18, #-8]!
#else
    mov x30, x1
#endif
    .cfi_restore x30
    mov w2, #SF_HOW_UNWIND
    b sf_arch_jump_slowly
END sf_arch_unwind_start
    PLACE sf_arch_switch_end

/* In assembly, so that link-time optimisation cannot conclude that it never throws. */
EXPORTED sfiber_unwind_here_
    BTI_C
    b sf_unwind_if_asked
END sfiber_unwind_here_

HIDDEN sf_arch_fiber_personality
    BTI_C
#if SF_SHADOW_STACK
    adrp x17, sf_fiber_personality
    add x17, x17, :lo12:sf_fiber_personality
    b sf_call_in                /* The unwinder does not keep x18. */
#else
    b sf_fiber_personality
#endif
END sf_arch_fiber_personality

#ifdef SFIBER_HARDENED
HIDDEN sf_arch_undo_personality
    BTI_C
    adrp x17, sf_undo_personality
    add x17, x17, :lo12:sf_undo_personality
    b sf_call_in
END sf_arch_undo_personality
#endif

#ifdef SFIBER_HARDENED
/* void sf_arch_scrub(void) */
HIDDEN sf_arch_scrub
    BTI_C
    mov x0, sp
    .cfi_def_cfa_register x0
    sub x1, x0, #4096
1:  stp xzr, xzr, [sp, #-16]!
    cmp sp, x1
    b.hi 1b
    mov sp, x0
    .cfi_def_cfa_register sp
.irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17
    mov x\n, #0
.endr
    ret
END sf_arch_scrub
#endif

    .bss
    .p2align 3
    PLACE sf_arch_hwcap
    .zero 8
    PLACE sf_arch_hwcap2
    .zero 8
