/*
 * Linked into every hardened executable and shared library: the thunks for its calls out.
 *
 * Stock code uses x18 as a scratch register, so each call that may reach any is made from
 * sf_call_out. That also sets the fiber's mark, where a callback or a signal handler can push.
 *
 * The thunks are here, not in the library, so that a callee's return address lies in the module
 * that called it: dlopen and dlsym look at that.
 */
#include "arch/module.h"
#include "asm.h"

    MODULE sf_module_constructor, sf_call_slot, .Lcode_start, .Lcode_end, sf_call_tlsdesc, _etext

    THUNK_SECTION
.Lcode_start:

/*
 * An entry comes here if its caller lies outside the module, or at or above this address. That
 * takes in the thunks, whose return address a stock function passes on when it ends in a jump.
 */
HIDDEN sfiber_abi_enter
    BTI_C
    GOT_ADDRESS x16, sfiber_abi_call_in
    br x16
END sfiber_abi_enter

HIDDEN sf_module_constructor
    BTI_C
    adrp x0, sfiber_abi_module
    add x0, x0, :lo12:sfiber_abi_module
    b sfiber_abi_start_module
END sf_module_constructor

/* The library points jump slots here. A PLT entry leaves its slot's address in x16. */
HIDDEN sf_call_slot, 4
    BTI_C
    adrp x17, sfiber_abi_module
    ldr x17, [x17, :lo12:sfiber_abi_module + SF_GLUE_TO_TARGETS]
    ldr x17, [x16, x17]
END sf_call_slot

/* Calls x17. Arguments and results pass untouched; only x16 and x17 are lost. */
HIDDEN sf_call_out
    CFI_EMPTY_FRAME 8
    PUSH_RECORD
    CFI_BELOW_X18 19, 16
    CFI_BELOW_X18 20, 8
    GOT_ADDRESS x20, sfiber_abi_secret
    RUNNING_FIBER x16, x19
    ldr x19, [x20]
    .cfi_remember_state
    add x19, x18, x19
    CFI_IN_RECORD 30, 32
    CFI_IN_RECORD 19, 16
    CFI_IN_RECORD 20, 8
    /* The unwinder gets x18 hidden, as DW_OP_breg19 - 32. Outer frames only subtract from it. */
    .cfi_escape 0x16, 18, 2, 0x83, 0x60
    str x19, [x16, #SF_CONTEXT_MARK]
    blr x17
    ldr x16, [x20]
    sub x18, x19, x16
    .cfi_restore_state
    CFI_BELOW_X18 30, 32
    ldp x19, x20, [x18, #-16]
    ldr x30, [x18, #-32]!
    .cfi_restore x18
    .cfi_restore x19
    .cfi_restore x20
    .cfi_restore x30
    ret
END sf_call_out

/*
 * The library points TLS descriptors here if they may call malloc. The loader keeps x18, but a
 * signal or a hardened malloc needs the mark. x0 = the descriptor; no other register may change.
 */
HIDDEN sf_call_tlsdesc
    BTI_C
    OPEN_FRAME 32
    stp x16, x17, [sp, #16]
    adrp x17, sfiber_abi_module
    ldr x17, [x17, :lo12:sfiber_abi_module + SF_GLUE_TO_TARGETS]
    ldr x17, [x0, x17]
    bl sf_call_out
    ldp x16, x17, [sp, #16]
    CLOSE_FRAME 32
    ret
END sf_call_tlsdesc

/* Calls the function in `target`. If it has an entry it keeps x18, and the entry can be skipped. */
.macro CALL_POINTER target
    tbnz \target, #2, 1f
0:  ldr x16, [\target]
    ldr x17, .Lsignature
    cmp x16, x17
    b.ne 2f
    add x17, \target, #SF_ENTRY_SIZE
    br x17
1:  add x16, \target, #4        /* After the last word of a page there may be nothing to read. */
    tst x16, #0xfff
    b.ne 0b
2:  mov x17, \target
    b sf_call_without_entry
.endm

/* Calls x17. */
HIDDEN sf_call_pointer
    mov x9, x17
    CALL_POINTER x9
END sf_call_pointer

/*
 * Calls x17, through sf_call_out unless it lies in this module, for speed, or is the library's
 * setjmp or vfork, which return twice and so can have no record.
 */
    .hidden __ehdr_start
    .hidden _etext
HIDDEN sf_call_without_entry, 4
    adrp x16, __ehdr_start
    cmp x17, x16
    b.lo 1f
    adrp x16, _etext
    add x16, x16, :lo12:_etext
    cmp x17, x16
    b.hs 1f
    br x17
1:  str x9, [sp, #-16]!
    .cfi_def_cfa_offset 16
    adrp x16, sfiber_abi_module + SF_GLUE_DIRECT_START
    add x16, x16, :lo12:sfiber_abi_module + SF_GLUE_DIRECT_START
    ldp x16, x9, [x16]          /* ...and SF_GLUE_DIRECT_SIZE */
    sub x16, x17, x16
    cmp x16, x9
    ldr x9, [sp], #16
    .cfi_def_cfa_offset 0
    b.hs sf_call_out
    br x17
END sf_call_without_entry

/* With -mharden-sls=blr Clang makes each call through a pointer by weak thunks of these names. */
.irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29
HIDDEN __llvm_slsblr_thunk_x\n
    BTI_C                       /* A linker's veneer may lead here. */
    CALL_POINTER x\n
END __llvm_slsblr_thunk_x\n
.endr

.Lcode_end:
    .p2align 3
.Lsignature:
    .quad SF_ENTRY_SIGNATURE
