/* Macros for the AArch64 assembly, and the notes that each of its objects carries. */
#ifndef SF_ARCH_ASM_H
#define SF_ARCH_ASM_H

#include "arch/offsets.h"
#include "base/compiler.h"

/* clang-format off */
#ifdef __ASSEMBLER__

/* Spelt as hints, which every assembler takes and older processors ignore. */
#define BTI_C hint #34
#define BTI_J hint #36
#define BTI_JC hint #38

#ifdef __ARM_FEATURE_PAC_DEFAULT
#define SIGN_RETURN hint #25; .cfi_negate_ra_state      /* paciasp */
#define CHECK_RETURN hint #29; .cfi_negate_ra_state     /* autiasp */
#define FEATURES 3
#else
#define SIGN_RETURN
#define CHECK_RETURN
#define FEATURES 1
#endif

/* Never GCS: a switch does not honour the hardware's shadow stack. */
    .pushsection .note.gnu.property, "a"
    .p2align 3
    .long 4, 16, 5                      /* sizes of name and data, NT_GNU_PROPERTY_TYPE_0 */
    .asciz "GNU"
    .long 0xc0000000, 4, FEATURES, 0    /* GNU_PROPERTY_AARCH64_FEATURE_1_AND = BTI, PAC */
    .popsection

    .pushsection .note.GNU-stack, "", %progbits
    .popsection

.macro EXPORTED name, alignment=2
    .globl \name
    .type \name, %function
    .p2align \alignment
\name:
    .cfi_startproc
.endm

.macro HIDDEN name, alignment=2
    .hidden \name
    EXPORTED \name, \alignment
.endm

/* A hidden symbol within a function, or between two. */
.macro PLACE name
    .globl \name
    .hidden \name
\name:
.endm

.macro END name
    .cfi_endproc
    .size \name, . - \name
.endm

/* The offset of a thread-local variable from the thread pointer. */
.macro TLS_OFFSET register, variable
    adrp \register, :gottprel:\variable
    ldr \register, [\register, :gottprel_lo12:\variable]
.endm

.macro LOAD register, variable
    adrp \register, \variable
    ldr \register, [\register, :lo12:\variable]
.endm

.macro GOT_ADDRESS register, symbol
    adrp \register, :got:\symbol
    ldr \register, [\register, :got_lo12:\symbol]
.endm

/* Opens a frame of `size` bytes as a compiler would, so that the function can call others. */
.macro OPEN_FRAME size
#if SF_SHADOW_STACK
    str x30, [x18], #8
    .cfi_escape 0x16, 18, 2, 0x82, 0x78 /* DW_CFA_val_expression: x18 was DW_OP_breg18 - 8 */
#endif
    SIGN_RETURN
    stp x29, x30, [sp, #-\size]!
    .cfi_def_cfa_offset \size
    .cfi_rel_offset x29, 0
    .cfi_rel_offset x30, 8
    mov x29, sp
.endm

.macro CLOSE_FRAME size
    ldp x29, x30, [sp], #\size
    .cfi_def_cfa_offset 0
    .cfi_restore x29
    .cfi_restore x30
    CHECK_RETURN
#if SF_SHADOW_STACK
    ldr x30, [x18, #-8]!
    .cfi_restore x18
#endif
.endm

/*
 * Makes x18 fit to push on, when the caller may have used it as a scratch register. It is trusted
 * if it lies within a shadow stack's length of the fiber's mark; otherwise the mark is taken.
 * Leaves the hidden form in `hidden`.
 */
.macro RECOVER_X18 fiber, secret, hidden, scratch
    ldr \hidden, [\fiber, #SF_CONTEXT_MARK]
    add \scratch, x18, \secret
    subs \hidden, \scratch, \hidden
    cneg \hidden, \hidden, mi
    ldr \scratch, [\fiber, #SF_CONTEXT_SHADOW_SIZE]
    cmp \hidden, \scratch
    ldr \hidden, [\fiber, #SF_CONTEXT_MARK]
    add \scratch, x18, \secret
    csel \hidden, \scratch, \hidden, lo
    sub x18, \hidden, \secret
.endm

/* `fiber` = the running fiber, or 0. */
.macro RUNNING_FIBER fiber, scratch
    mrs \fiber, tpidr_el0
    TLS_OFFSET \scratch, sfiber_abi_running
    ldr \fiber, [\fiber, \scratch]
.endm

/*
 * A thunk between hardened and stock code must leave sp alone, for the arguments on the stack. So
 * its frame is a record on the shadow stack, which starts
 *
 *     | x30 | 0 | x19 | x20 |
 *
 * During the call x19 is the hidden end of the record and x20 the address of the secret. The
 * callee must preserve both, and an unwinder can follow them.
 */
.macro PUSH_RECORD
    stp x30, xzr, [x18], #16
    .cfi_escape 0x16, 18, 2, 0x82, 0x70 /* DW_CFA_val_expression: x18 was DW_OP_breg18 - 16 */
    stp x19, x20, [x18], #16
    .cfi_escape 0x16, 18, 2, 0x82, 0x60 /* ... - 32 */
.endm

/* DW_CFA_val_expression: `column` was DW_OP_breg18 - `below`, DW_OP_deref. */
.macro CFI_BELOW_X18 column, below
    .cfi_escape 0x16, \column, 3, 0x82, 0x80 - \below, 0x06
.endm

/* The same from (DW_OP_breg19 - `below`) - (DW_OP_breg20, DW_OP_deref). */
.macro CFI_IN_RECORD column, below
    .cfi_escape 0x16, \column, 7, 0x83, 0x80 - \below, 0x84, 0, 0x06, 0x1c, 0x06
.endm

/*
 * libgcc tells frames apart by their CFA, and aborts if the catching one shares it. So a thunk
 * claims `size` bytes that it does not have, and restores sp by DW_CFA_val_expression DW_OP_breg31.
 * `pushed` is what it has put on the stack for the moment.
 */
.macro CFI_EMPTY_FRAME size, pushed=0
    .cfi_def_cfa_offset \size + \pushed
    .cfi_escape 0x16, 31, 2, 0x8f, \pushed
.endm

#endif
/* clang-format on */

#endif
