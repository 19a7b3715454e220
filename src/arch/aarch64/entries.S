/* The ways into hardened code from code that does not keep x18, or from a thread with no stacks. */
#include "arch/interposed.h"
#include "arch/module.h"
#include "asm.h"

/* What a call in has on the shadow stack below the place that x19 names, and above. */
#define RECORD_START 56
#define RECORD_REST 24

    THUNK_SECTION

/* Where an entry sends a caller from another module. x17 = the function proper. */
EXPORTED sfiber_abi_call_in, 4
    BTI_C
    adr x16, .Lreturned
    cmp x30, x16
    b.ne sf_call_proper
    /* A tail call from a function that was called in. A chain of those must take no room. */
    ldr x16, [x20]
    add x16, x18, x16
    sub x16, x16, x19
    cmp x16, #RECORD_REST
    b.ne sf_call_proper
    br x17
END sfiber_abi_call_in

/* Calls x17 as below, past its entry. One that is not aligned may end a page, and is left to run. */
HIDDEN sf_call_in
    BTI_C
    tbnz x17, #2, sf_call_proper
    str x9, [sp, #-16]!
    .cfi_def_cfa_offset 16
    ldr x9, [x17]
    ldr x16, =SF_ENTRY_SIGNATURE
    cmp x9, x16
    add x16, x17, #SF_ENTRY_SIZE
    csel x17, x16, x17, eq
    ldr x9, [sp], #16
    .cfi_def_cfa_offset 0
END sf_call_in

/*
 * Calls x17. Arguments and results pass untouched, only x16 and x17 are lost, and the caller gets
 * its own x18 back, whatever that was. The callee pushes at x18 if that is at or a little above the
 * mark, else at the mark.
 *
 *     | x30 | 0 | x19 | x20 | 0 | the mark | x18 | 0 | the unsafe stack pointer | unused |
 *                                                ^ x19
 */
HIDDEN sf_call_proper
    .cfi_personality 0x1b, sf_arch_call_in_personality /* DW_EH_PE_pcrel | DW_EH_PE_sdata4 */
    BTI_C
    CFI_EMPTY_FRAME 4
    stp x9, x10, [sp, #-32]!    /* Some conventions keep these, or pass arguments in them. */
    CFI_EMPTY_FRAME 4, 32
    stp x11, x12, [sp, #16]
0:  RUNNING_FIBER x9, x10
    cbz x9, 1f
    .cfi_remember_state
    LOAD x11, sf_secret
    ldr x16, [x9, #SF_CONTEXT_MARK]
    ldr x10, [x9, #SF_CONTEXT_SHADOW_SIZE]
    add x12, x18, x11
    sub x12, x12, x16
    cmp x12, x10
    add x12, x18, x11
    csel x10, x12, x16, lo
    sub x18, x10, x11
    .cfi_register x18, x12      /* Hidden, as sf_call_out gives it to the unwinder. */
    stp x30, xzr, [x18], #RECORD_START
    stp x19, x20, [x18, #-40]
    str xzr, [x18, #-24]
    stp x16, x12, [x18, #-16]
    CFI_BELOW_X18 19, 40
    CFI_BELOW_X18 20, 32
    adrp x20, sf_secret
    add x20, x20, :lo12:sf_secret
    add x19, x18, x11
    CFI_IN_RECORD 30, RECORD_START
    CFI_IN_RECORD 19, 40
    CFI_IN_RECORD 20, 32
    CFI_IN_RECORD 18, 8
    mrs x16, tpidr_el0
    TLS_OFFSET x10, __safestack_unsafe_stack_ptr
    ldr x10, [x16, x10]
    stp xzr, x10, [x18], #RECORD_REST
    add x10, x19, #RECORD_REST
    str x10, [x9, #SF_CONTEXT_MARK]
    ldp x11, x12, [sp, #16]
    ldp x9, x10, [sp], #32
    CFI_EMPTY_FRAME 4
    blr x17
.Lreturned:
    ldr x17, [x20]
    sub x18, x19, x17
    RUNNING_FIBER x16, x30
    ldr x30, [x18, #-16]
    str x30, [x16, #SF_CONTEXT_MARK]
    ldr x16, [x18, #-8]
    ldr x30, [x18, #-RECORD_START]
    ldp x19, x20, [x18, #-40]
    .cfi_restore x30
    .cfi_restore x19
    .cfi_restore x20
    .cfi_register x18, x16
    sub x18, x16, x17
    .cfi_restore x18
    ret
    .cfi_restore_state
1:  mov x9, x30
    .cfi_register x30, x9
    bl sf_arch_adopt_thread
    mov x30, x9
    .cfi_restore x30
    b 0b
END sf_call_proper

/*
 * For __builtin_return_address: x0 = what that gave, x1 = how much the function has pushed on the
 * shadow stack. If it was called in, the record below that has the caller.
 */
EXPORTED sfiber_abi_caller
    BTI_C
    adr x16, .Lreturned
0:  cmp x0, x16
    b.ne 1f
    add x1, x1, #RECORD_START + RECORD_REST
    neg x0, x1
    ldr x0, [x18, x0]
    b 0b
1:  ret
END sfiber_abi_caller

    .globl sf_arch_call_in_return
    .hidden sf_arch_call_in_return
    .set sf_arch_call_in_return, .Lreturned

/*
 * The landing pad of that call: gives back what the frames above the record had of both stacks,
 * since a stock catch will not. x0 = the exception, x1 = _Unwind_Resume. The CFA stays as it was,
 * for the unwinder has noted it if the caller is the one that catches.
 */
HIDDEN sf_arch_call_in_landing
    CFI_EMPTY_FRAME 4
    CFI_IN_RECORD 30, RECORD_START
    CFI_IN_RECORD 19, 40
    CFI_IN_RECORD 20, 32
    CFI_IN_RECORD 18, 8
    BTI_JC
    ldr x11, [x20]
    sub x18, x19, x11
    ldr x30, [x18, #-RECORD_START]
    ldr x12, [x18, #-8]
    stp x30, x12, [sp, #-16]!
    .cfi_def_cfa_offset 20
    .cfi_escape 0x16, 31, 2, 0x8f, 16   /* DW_CFA_val_expression: sp was DW_OP_breg31 + 16 */
    .cfi_escape 0x10, 30, 2, 0x8f, 0    /* DW_CFA_expression: x30 is at DW_OP_breg31 */
    .cfi_escape 0x10, 18, 2, 0x8f, 8    /* ...and x18, hidden, at DW_OP_breg31 + 8 */
    sub x12, x19, #RECORD_START
    ldr x13, [x18, #8]
    ldp x19, x20, [x18, #-40]
    .cfi_restore x19
    .cfi_restore x20
    mrs x16, tpidr_el0
    TLS_OFFSET x10, __safestack_unsafe_stack_ptr
    str x13, [x16, x10]
    RUNNING_FIBER x9, x10
    str x12, [x9, #SF_CONTEXT_MARK]
    sub x18, x12, x11
    blr x1
    udf #0
END sf_arch_call_in_landing
    .ltorg

    .text

.macro CALL_IN function
    adrp x17, \function
    add x17, x17, :lo12:\function
    b sf_call_proper
.endm

.macro ENTRY name, function
EXPORTED \name
    BTI_C
    CALL_IN \function
END \name
.endm

#define INTERPOSE(name, ...) ENTRY name, sf_interposed_##name;
    SF_INTERPOSED(INTERPOSE)
    SF_TAKES_CALLBACKS(INTERPOSE)
    ENTRY sfiber_abi_start_module, sf_start_module

/*
 * glibc's start files call this hook of gprof's from each module's _init. That is the one moment
 * at which what dlopen has loaded is relocated, and none of its constructors has run.
 */
EXPORTED __gmon_start__
    BTI_C
    mov x0, x30
    CALL_IN sf_start_module
END __gmon_start__

/* It keeps the caller's return address for glibc to see, and so needs a thunk as glibc's does. */
EXPORTED dlopen
    BTI_C
    mrs x9, tpidr_el0
    TLS_OFFSET x10, sf_dlopen_flags
    str w1, [x9, x10]
    LOAD x17, sf_real_dlopen
    br x17
END dlopen

/* The datum becomes the sixth argument. */
.macro ROUTE name, function
HIDDEN \name
    BTI_C
    mov x5, x17
    CALL_IN \function
END \name
.endm

    ROUTE sf_route_personality, sf_personality
    ROUTE sf_route_cxx_callback, sf_pass_cxx_callback

HIDDEN sf_arch_call_in_personality
    BTI_C
    CALL_IN sf_call_in_personality
END sf_arch_call_in_personality

/* Nothing may be pushed yet: the signal may be for a full shadow stack. */
HIDDEN sf_route_signal
    BTI_C
    mov x3, x17
    b sf_handle_signal
END sf_route_signal

HIDDEN sf_arch_call_handler
    BTI_C
    mov x17, x3
    b sf_call_in
END sf_arch_call_handler

HIDDEN sf_arch_stubs, 4
    .cfi_undefined x30          /* As where setjmp returns to, a stub would be its own caller. */
.rept SF_STUB_COUNT
0:  BTI_JC
    adr x17, 0b
    b 1f
    udf #0
.endr
1:  ldr x16, 2f
    add x17, x17, x16
    ldp x16, x17, [x17]
    br x16
    .p2align 3
2:  .quad sf_stub_entries - sf_arch_stubs
END sf_arch_stubs
