/*
 * Gives a thread its stacks on the way into a function, whose convention may keep any register or
 * pass an argument in it. libc and the kernel would lose most, and the far ends of SVE's.
 */
#include "asm.h"

    .arch_extension sve

#define VECTORS 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15,                              \
    16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31

.macro EACH_GENERAL op
    \op x0, x1, [x29, #16]
    \op x2, x3, [x29, #32]
    \op x4, x5, [x29, #48]
    \op x6, x7, [x29, #64]
    \op x8, x9, [x29, #80]
    \op x10, x11, [x29, #96]
    \op x12, x13, [x29, #112]
    \op x14, x15, [x29, #128]
    \op x16, x17, [x29, #144]
.endm

.macro EACH_NEON op
.irp n, VECTORS
    \op q\n, [sp, #16 * \n]
.endr
.endm

.macro EACH_PREDICATE op
.irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    \op p\n, [sp, #\n, mul vl]
.endr
.endm

    .text

/* Calls sf_adopt_thread, and keeps all but x18, which may be anything. */
HIDDEN sf_arch_adopt_thread
    stp x29, x30, [sp, #-160]!
    .cfi_def_cfa_offset 160
    .cfi_rel_offset x29, 0
    .cfi_undefined x30          /* The frames above it have no shadow stack to unwind. */
    mov x29, sp
    .cfi_def_cfa_register x29
    EACH_GENERAL stp

    mov x0, #0                  /* Bit 0: whether the thread is in SME's streaming mode. */
    LOAD x1, sf_arch_hwcap2
    tbz x1, #SF_HWCAP2_SME_BIT, 1f
    mrs x0, S3_3_C4_C2_2        /* svcr */
    tbnz x0, #0, 2f
1:  LOAD x1, sf_arch_hwcap
    tbnz x1, #SF_HWCAP_SVE_BIT, 2f

    sub sp, sp, #16 * 32
    EACH_NEON str
    bl sf_adopt_thread
    EACH_NEON ldr
    b 5f

2:  /* One at a time, so that none steps over a guard. */
.irp n, VECTORS
    addvl sp, sp, #-1
    str z\n, [sp]
.endr
    addvl sp, sp, #-2
    EACH_PREDICATE str
    tbz x0, #0, 3f
    .inst 0xd503427f            /* smstop sm */
    bl sf_adopt_thread
    .inst 0xd503437f            /* smstart sm */
    b 4f
3:  bl sf_adopt_thread
4:  EACH_PREDICATE ldr
.irp n, VECTORS
    ldr z\n, [x29, #-1 - \n, mul vl]
.endr

5:  EACH_GENERAL ldp
    mov sp, x29
    .cfi_def_cfa_register sp
    ldp x29, x30, [sp], #160
    .cfi_def_cfa_offset 0
    .cfi_restore x29
    ret
END sf_arch_adopt_thread
