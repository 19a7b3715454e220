/* What C needs of x86-64. Include "arch/context.h", not this. */
#ifndef SF_ARCH_CPU_H
#define SF_ARCH_CPU_H

#include <ucontext.h>

#include "base/compiler.h"

/* The floating-point environment: MXCSR, and above it the x87 control word. */
typedef uint64_t sf_fenv;

SF_INLINE sf_fenv sf_fenv_get(void)
{
    uint32_t mxcsr;
    uint16_t x87;
    __asm__ volatile("stmxcsr %0\n\tfnstcw %1" : "=m"(mxcsr), "=m"(x87));
    return (uint64_t)x87 << 32 | mxcsr;
}

SF_INLINE void sf_fenv_set(sf_fenv fenv)
{
    uint32_t mxcsr = (uint32_t)fenv;
    uint16_t x87 = (uint16_t)(fenv >> 32);
    __asm__ volatile("ldmxcsr %0\n\tfldcw %1" : : "m"(mxcsr), "m"(x87));
}

static inline uintptr_t sf_interrupted_sp(const ucontext_t *context)
{
    return (uintptr_t)context->uc_mcontext.gregs[REG_RSP];
}

/* A return address as it was saved, less any signature. */
SF_INLINE uintptr_t sf_plain_return_address(uintptr_t saved)
{
    return saved;
}

/*
 * Where the return address is, if a fiber that resumes at `pc` is in a function with no frame
 * record; else 0. Those of the switch push four registers and nothing more.
 */
SF_INLINE uintptr_t sf_frameless_return_slot(uintptr_t pc, uintptr_t sp)
{
    SF_HIDDEN extern const char sf_arch_entries[], sf_arch_entries_end[];
    bool inside = pc >= (uintptr_t)sf_arch_entries && pc < (uintptr_t)sf_arch_entries_end;
    return inside ? sp + 4 * sizeof(uintptr_t) : 0;
}

/* Valgrind's client request: rotations that add up to nothing. Returns 0 on a real processor. */
static inline uintptr_t sf_valgrind_request(const uintptr_t request[6])
{
    uintptr_t result = 0;
    __asm__ volatile("rolq $3, %%rdi; rolq $13, %%rdi; rolq $61, %%rdi; rolq $51, %%rdi\n\t"
                     "xchgq %%rbx, %%rbx"
                     : "+d"(result)
                     : "a"(request)
                     : "cc", "memory");
    return result;
}

#endif
