/* What C needs of AArch64. Include "arch/context.h", not this. */
#ifndef SF_ARCH_CPU_H
#define SF_ARCH_CPU_H

#include <sys/auxv.h>
#include <ucontext.h>

#include "base/compiler.h"

SF_HIDDEN extern unsigned long sf_arch_hwcap, sf_arch_hwcap2;

/* Before the first switch: tells the assembly what the processor has. */
static inline void sf_arch_detect(void)
{
    sf_arch_hwcap = getauxval(AT_HWCAP);
    sf_arch_hwcap2 = getauxval(AT_HWCAP2);
}

/* The gate that lets a thread's fibers leave by the fast path. */
static inline uint64_t sf_arch_open_gate(uint64_t owner)
{
    return owner + (sf_arch_hwcap2 >> SF_HWCAP2_SME_BIT & 1);
}

/* The floating-point environment: FPCR, and above it FPSR. */
typedef uint64_t sf_fenv;

SF_INLINE sf_fenv sf_fenv_get(void)
{
    uint64_t control;
    uint64_t status;
    __asm__ volatile("mrs %0, fpcr\n\tmrs %1, fpsr" : "=r"(control), "=r"(status));
    return status << 32 | (uint32_t)control;
}

SF_INLINE void sf_fenv_set(sf_fenv fenv)
{
    __asm__ volatile("msr fpcr, %0\n\tmsr fpsr, %1" : : "r"(fenv & UINT32_MAX), "r"(fenv >> 32));
}

static inline uintptr_t sf_interrupted_sp(const ucontext_t *context)
{
    return context->uc_mcontext.sp;
}

SF_INLINE uintptr_t sf_stack_pointer(void)
{
    uintptr_t pointer;
    __asm__ volatile("mov %0, sp" : "=r"(pointer) : : "memory");
    return pointer;
}

/* Which word of glibc's jmp_buf has the stack pointer, and by how many bits it is rotated left. */
#define SF_JUMP_SP_INDEX 13
#define SF_JUMP_ROTATION 0

/* How far below its pointer a leaf function may use the stack. */
#define SF_RED_ZONE 0

/* A return address as it was saved, less any signature. */
SF_INLINE uintptr_t sf_plain_return_address(uintptr_t saved)
{
    register uintptr_t address __asm__("x30") = saved;
    __asm__("hint #7" : "+r"(address)); /* xpaclri */
    return address;
}

/* Every function of the switch has a frame record. */
SF_INLINE uintptr_t sf_frameless_return_slot(uintptr_t pc, uintptr_t sp)
{
    (void)pc;
    (void)sp;
    return 0;
}

static inline enum sf_stub_mark sf_stub_mark_before(uintptr_t pc)
{
    const uint32_t brk = 0xd4200000;
    uint32_t mark = ((const uint32_t *)pc)[-1];
    if (mark == (brk | 0x5f2 << 5))
        return SF_STUB_THROWS_ITSELF;
    return mark == (brk | 0x5f1 << 5) ? SF_STUB_PLAIN : SF_STUB_UNMARKED;
}

/* For code that cannot call libc yet. Returns a negative errno value on failure. */
SF_INLINE long sf_arch_syscall(long number, uintptr_t a, uintptr_t b, uintptr_t c, uintptr_t d)
{
    register long x8 __asm__("x8") = number;
    register uintptr_t x0 __asm__("x0") = a;
    register uintptr_t x1 __asm__("x1") = b;
    register uintptr_t x2 __asm__("x2") = c;
    register uintptr_t x3 __asm__("x3") = d;
    __asm__ volatile("svc #0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3) : "memory");
    return (long)x0;
}

/* Valgrind's client request: rotations that add up to nothing. Returns 0 on a real processor. */
static inline uintptr_t sf_valgrind_request(const uintptr_t request[6])
{
    register uintptr_t result __asm__("x3") = 0;
    register const uintptr_t *arguments __asm__("x4") = request;
    __asm__ volatile("ror x12, x12, #3; ror x12, x12, #13; ror x12, x12, #51; ror x12, x12, #61\n\t"
                     "orr x10, x10, x10"
                     : "+r"(result)
                     : "r"(arguments)
                     : "cc", "memory");
    return result;
}

/* Only assembly reaches the shadow stack, so that no compiler spills a plain pointer to it. */

SF_INLINE void sf_arch_shadow_store(uintptr_t hidden, uintptr_t secret, uintptr_t value)
{
    __asm__ volatile("sub x16, %0, %1\n\tstr %2, [x16]\n\tmov x16, #0"
                     :
                     : "r"(hidden), "r"(secret), "r"(value)
                     : "x16", "memory");
}

SF_INLINE uintptr_t sf_arch_shadow_load(uintptr_t hidden, uintptr_t secret)
{
    uintptr_t value;
    __asm__ volatile("sub %0, %1, %2\n\tldr %0, [%0]"
                     : "=r"(value)
                     : "r"(hidden), "r"(secret)
                     : "memory");
    return value;
}

/* The shadow stack pointer, hidden. */
SF_INLINE uintptr_t sf_arch_shadow_pointer(uintptr_t secret)
{
    uintptr_t hidden;
    __asm__ volatile("add %0, x18, %1" : "=r"(hidden) : "r"(secret));
    return hidden;
}

SF_INLINE void sf_arch_set_shadow_pointer(uintptr_t hidden, uintptr_t secret)
{
    __asm__ volatile("sub x18, %0, %1" : : "r"(hidden), "r"(secret) : "memory");
}

/* Zeroes the scratch registers, and the 4 KiB of machine stack that returned calls left below. */
void sf_arch_scrub(void);

#endif
