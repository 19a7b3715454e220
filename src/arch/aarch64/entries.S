/* The ways into hardened code from code that does not keep x18, or from a thread with no stacks. */
#include "arch/interposed.h"
#include "asm.h"

    .text

/*
 * Calls x17. Arguments and results pass untouched, and the caller gets its own x18 back, whatever
 * that was. The callee pushes at x18 if that is at or a little above the mark, else at the mark.
 *
 *     | x30 | 0 | x19 | x20 | 0 | the mark | x18 |
 */
HIDDEN sf_call_in, 4
    BTI_C
    CFI_EMPTY_FRAME 4
0:  RUNNING_FIBER x9, x10
    cbz x9, 1f
    .cfi_remember_state
    adrp x10, sf_secret
    add x10, x10, :lo12:sf_secret
    ldr x11, [x10]
    ldr x13, [x9, #SF_CONTEXT_MARK]
    ldr x14, [x9, #SF_CONTEXT_SHADOW_SIZE]
    add x12, x18, x11
    sub x15, x12, x13
    cmp x15, x14
    csel x15, x12, x13, lo
    sub x18, x15, x11
    .cfi_register x18, x12      /* Hidden, as sf_call_out gives it to the unwinder. */
    stp x30, xzr, [x18], #56
    stp x19, x20, [x18, #-40]
    str xzr, [x18, #-24]
    stp x13, x12, [x18, #-16]
    CFI_BELOW_X18 19, 40
    CFI_BELOW_X18 20, 32
    mov x20, x10
    add x19, x18, x11
    CFI_IN_RECORD 30, 56
    CFI_IN_RECORD 19, 40
    CFI_IN_RECORD 20, 32
    CFI_IN_RECORD 18, 8
    str x19, [x9, #SF_CONTEXT_MARK]
    blr x17
    ldr x11, [x20]
    sub x18, x19, x11
    ldp x13, x12, [x18, #-16]
    ldr x30, [x18, #-56]
    ldp x19, x20, [x18, #-40]
    .cfi_restore x30
    .cfi_restore x19
    .cfi_restore x20
    .cfi_register x18, x12
    RUNNING_FIBER x9, x10
    str x13, [x9, #SF_CONTEXT_MARK]
    sub x18, x12, x11
    .cfi_restore_state
    ret
1:  mov x9, x30
    .cfi_register x30, x9
    bl sf_arch_adopt_thread
    mov x30, x9
    .cfi_restore x30
    b 0b
END sf_call_in

/* Calls sf_adopt_thread, and keeps every argument register, x9 and x17. x18 may be anything. */
HIDDEN sf_arch_adopt_thread
    stp x29, x30, [sp, #-240]!
    .cfi_def_cfa_offset 240
    .cfi_rel_offset x29, 0
    .cfi_undefined x30          /* The frames above it have no shadow stack to unwind. */
    mov x29, sp
.irp op, stp, ldp
    \op x0, x1, [sp, #16]
    \op x2, x3, [sp, #32]
    \op x4, x5, [sp, #48]
    \op x6, x7, [sp, #64]
    \op x8, x9, [sp, #80]
    \op x16, x17, [sp, #96]
    \op q0, q1, [sp, #112]
    \op q2, q3, [sp, #144]
    \op q4, q5, [sp, #176]
    \op q6, q7, [sp, #208]
.ifc \op, stp
    bl sf_adopt_thread
.endif
.endr
    ldp x29, x30, [sp], #240
    .cfi_def_cfa_offset 0
    .cfi_restore x29
    ret
END sf_arch_adopt_thread

.macro CALL_IN function
    adrp x17, \function
    add x17, x17, :lo12:\function
    b sf_call_in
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
1:  adr x16, sf_arch_stubs
    sub x17, x17, x16
    adrp x16, sf_stub_entries
    add x16, x16, :lo12:sf_stub_entries
    add x17, x16, x17
    ldp x16, x17, [x17]
    br x16
END sf_arch_stubs
