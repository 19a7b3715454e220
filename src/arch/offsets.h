/* Where assembly finds the fields of context.h and abi.h, which assert each of these. */
#ifndef SF_ARCH_OFFSETS_H
#define SF_ARCH_OFFSETS_H

#define SF_CONTEXT_PC 0
#define SF_CONTEXT_SP 8
#define SF_CONTEXT_MARK 16 /* Linked into hardened programs: fixed for good. */
#define SF_CONTEXT_FP 24
#define SF_CONTEXT_BASE 32
#define SF_CONTEXT_OWNER 40
#define SF_CONTEXT_GATE 48
#define SF_CONTEXT_UNSAFE 56
#define SF_CONTEXT_PARENT 64
#define SF_CONTEXT_FN 72
#define SF_CONTEXT_ARG 80
#define SF_CONTEXT_SHADOW_SIZE 88

#define SF_RUNNING_FIBER 0 /* Linked into hardened programs: fixed for good. */
#define SF_RUNNING_EXCEPTIONS 8

/* In abi.h. Linked into hardened programs: fixed for good. */
#define SF_GLUE_TO_TARGETS 0
#define SF_GLUE_DIRECT_START 8
#define SF_GLUE_DIRECT_SIZE 16
#define SF_GLUE_NOTE_NAME "sfiber"
#define SF_GLUE_NOTE_TYPE 1

#define SF_STUB_COUNT 16384
#define SF_STUB_SIZE 16

/* In AArch64's AT_HWCAP and AT_HWCAP2. */
#define SF_HWCAP_SVE_BIT 22
#define SF_HWCAP2_SME_BIT 23
#define SF_HWCAP2_SME2_BIT 37

/* Which call entered sf_switch_slowly(). */
#define SF_HOW_SWITCH 0
#define SF_HOW_RESUME 1
#define SF_HOW_SUSPEND 2
#define SF_HOW_UNWIND 3 /* No call: sf_arch_unwind_start. */

#endif
