/* What C needs of x86-64. Include "arch/context.h", not this. */
#ifndef SF_ARCH_CPU_H
#define SF_ARCH_CPU_H

#include <cpuid.h>
#include <ucontext.h>

#include "base/compiler.h"

/* Before the first switch: tells the stubs what the processor has. */
static inline void sf_arch_detect(void)
{
    const unsigned apx = 1U << 21;
    unsigned a = 0;
    unsigned b = 0;
    unsigned c = 0;
    unsigned d = 0;
    /* Leaf 7 has no subleaf 1 on older processors, and gives zeroes. */
    sfiber_processor_lacks_apx_ = !__get_cpuid_count(7, 1, &a, &b, &c, &d) || !(d & apx);
}

/* The gate that lets a thread's fibers leave by the fast path. */
static inline uint64_t sf_arch_open_gate(uint64_t owner)
{
    return owner;
}

/* The floating-point environment: MXCSR, the x87 control word, and the x87 exception flags. */
typedef uint64_t sf_fenv;
#define SF_X87_FLAGS 0x3fU

SF_INLINE uint16_t sf_x87_flags(void)
{
    uint16_t status;
    __asm__ volatile("fnstsw %0" : "=a"(status));
    return status & SF_X87_FLAGS;
}

SF_INLINE sf_fenv sf_fenv_get(void)
{
    uint32_t mxcsr;
    uint16_t control;
    __asm__ volatile("stmxcsr %0\n\tfnstcw %1" : "=m"(mxcsr), "=m"(control));
    return (uint64_t)sf_x87_flags() << 48 | (uint64_t)control << 32 | mxcsr;
}

SF_INLINE void sf_fenv_set(sf_fenv fenv)
{
    uint32_t mxcsr = (uint32_t)fenv;
    uint16_t control = (uint16_t)(fenv >> 32);
    uint16_t flags = (uint16_t)(fenv >> 48);
    if (sf_unlikely(flags != sf_x87_flags())) {
        /* Only the whole x87 environment can be loaded with flags, which is slow. */
        uint16_t words[14];
        __asm__ volatile("fnstenv %0" : "=m"(words));
        words[0] = control;
        words[2] = (uint16_t)((words[2] & ~SF_X87_FLAGS) | flags);
        __asm__ volatile("fldenv %0" : : "m"(words));
    }
    __asm__ volatile("ldmxcsr %0\n\tfldcw %1" : : "m"(mxcsr), "m"(control));
}

static inline uintptr_t sf_interrupted_sp(const ucontext_t *context)
{
    return (uintptr_t)context->uc_mcontext.gregs[REG_RSP];
}

SF_INLINE uintptr_t sf_stack_pointer(void)
{
    uintptr_t pointer;
    __asm__ volatile("mov %%rsp, %0" : "=r"(pointer) : : "memory");
    return pointer;
}

/* Which word of glibc's jmp_buf has the stack pointer, and by how many bits it is rotated left. */
#define SF_JUMP_SP_INDEX 6
#define SF_JUMP_ROTATION 17

/* How far below its pointer a leaf function may use the stack. */
#define SF_RED_ZONE 128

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
    SF_HIDDEN extern const char sf_arch_entries_end[];
    bool inside = pc >= (uintptr_t)sf_arch_entries && pc < (uintptr_t)sf_arch_entries_end;
    return inside ? sp + 4 * sizeof(uintptr_t) : 0;
}

/* An unmarked stub ends in a nop, or in the top byte of the distance to its GOT, which is ahead. */
static inline enum sf_stub_mark sf_stub_mark_before(uintptr_t pc)
{
    const uint8_t int3 = 0xcc;
    const uint8_t hlt = 0xf4;
    uint8_t mark = ((const uint8_t *)pc)[-1];
    if (mark == hlt)
        return SF_STUB_THROWS_ITSELF;
    return mark == int3 ? SF_STUB_PLAIN : SF_STUB_UNMARKED;
}

/* For code that cannot call libc yet. Returns a negative errno value on failure. */
SF_INLINE long sf_arch_syscall(long number, uintptr_t a, uintptr_t b, uintptr_t c, uintptr_t d)
{
    register uintptr_t fourth __asm__("r10") = d;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(fourth)
                     : "rcx", "r11", "memory");
    return number;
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
