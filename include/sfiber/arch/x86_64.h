/*
 * The inline stub of a switch on x86-64. Include <sfiber/fiber.h>, not this.
 *
 * It jumps to the library with the fiber in rdi, the value in rsi and the place to resume in rdx.
 * It comes back with the new value in rsi, and with rsp, the red zone, rbp and rbx as they were:
 * compilers may reserve those two to address the frame.
 */
#ifndef SFIBER_ARCH_X86_64_H
#define SFIBER_ARCH_X86_64_H

/*
 * Any function may turn AVX-512 on with a target attribute, so its registers must always be listed.
 * GCC refuses their names unless the whole file has it, and then calls the function instead.
 */
#if defined(__clang__) || defined(__AVX512F__)

#if defined(__APX_F__) ||                                                                          \
    (defined(__clang__) && __clang_major__ >= 19 && !defined(__apple_build_version__))
#define SFIBER_APX_REGISTERS_                                                                      \
    "r16", "r17", "r18", "r19", "r20", "r21", "r22", "r23", "r24", "r25", "r26", "r27", "r28",     \
        "r29", "r30", "r31",
#else
#define SFIBER_APX_REGISTERS_
#endif

#define SFIBER_JUMP_(how, to, value)                                                               \
    do {                                                                                           \
        uintptr_t sfiber_to_ = (uintptr_t)(to);                                                    \
        __asm__ __volatile__("{leaq .Lsfiber%=(%%rip), %%rdx|lea rdx, [rip + .Lsfiber%=]}\n\t"     \
                             "{jmp *sfiber_jump_" how "@GOTPCREL(%%rip)"                           \
                             "|jmp QWORD PTR [rip + sfiber_jump_" how "@GOTPCREL]}\n"              \
                             ".Lsfiber%=:"                                                         \
                             : "+D"(sfiber_to_), "+S"(value)                                       \
                             :                                                                     \
                             : "rax", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", \
                               "r15", SFIBER_APX_REGISTERS_ "xmm0", "xmm1", "xmm2", "xmm3",        \
                               "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11",   \
                               "xmm12", "xmm13", "xmm14", "xmm15", "xmm16", "xmm17", "xmm18",      \
                               "xmm19", "xmm20", "xmm21", "xmm22", "xmm23", "xmm24", "xmm25",      \
                               "xmm26", "xmm27", "xmm28", "xmm29", "xmm30", "xmm31", "k0", "k1",   \
                               "k2", "k3", "k4", "k5", "k6", "k7", "mm0", "mm1", "mm2", "mm3",     \
                               "mm4", "mm5", "mm6", "mm7", "st", "st(1)", "st(2)", "st(3)",        \
                               "st(4)", "st(5)", "st(6)", "st(7)", "cc", "memory");                \
    } while (0)

#endif

#endif
