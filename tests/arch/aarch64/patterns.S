/* See ../patterns.h. */
#include "asm.h"

#define GENERAL x19, x20, x21, x22, x23, x24, x25, x26, x27, x28
#define FLOATING d8, d9, d10, d11, d12, d13, d14, d15
#define SEED 16

    .text

.macro CALLERS op
    .set .Loffset, SEED + 8
.irp register, GENERAL, FLOATING
    \op \register, [sp, #.Loffset]
.ifc \op, str
    .cfi_rel_offset \register, .Loffset
.endif
    .set .Loffset, .Loffset + 8
.endr
.endm

/* Shifts a bit into x0: whether `register` differs from the next pattern. */
.macro COMPARE register
    add x2, x2, #1
    cmp \register, x2
    lsl x0, x0, #1
    cinc x0, x0, ne
.endm

EXPORTED call_with_patterns
    BTI_C
    OPEN_FRAME 176
    CALLERS str
    str x2, [sp, #SEED]
.irp register, GENERAL, x29
    add x2, x2, #1
    mov \register, x2
.endr
.irp register, FLOATING
    add x2, x2, #1
    fmov \register, x2
.endr
    mov x16, x0
    mov x0, x1
    blr x16

    ldr x2, [sp, #SEED]
    mov x0, #0
.irp register, GENERAL, x29
    COMPARE \register
.endr
.irp register, FLOATING
    fmov x3, \register
    COMPARE x3
.endr
    CALLERS ldr
    CLOSE_FRAME 176
    ret
END call_with_patterns

EXPORTED break_the_convention
    BTI_C
.irp register, GENERAL, x29
    mvn \register, \register
.endr
.irp register, FLOATING
    neg \register, \register
.endr
    ret
END break_the_convention
