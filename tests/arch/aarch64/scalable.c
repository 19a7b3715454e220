/*
 * The part of ../registers.c that is compiled for SVE. It is uninstrumented because Clang's
 * SafeStack pass crashes on a scalable variable in memory.
 */
#include <arm_sve.h>

#include "../pinned.h"
#include "support/fibers.h"

#define MAKE_VECTOR(n)                                                                             \
    svuint64_t vector##n = svindex_u64(seed + (n), 1);                                             \
    PIN("+w", vector##n);
#define CHECK_VECTOR(n)                                                                            \
    PIN("+w", vector##n);                                                                          \
    kept &= !svptest_any(svptrue_b64(),                                                            \
                         svcmpne(svptrue_b64(), vector##n, svindex_u64(seed + (n), 1)));

#define LANES(n) ((uint64_t)((seed >> 60) + (n)) % 16)
#define MAKE_PREDICATE(n)                                                                          \
    svbool_t predicate##n = svwhilelt_b8((uint64_t)0, LANES(n));                                   \
    PIN("+Upa", predicate##n);
#define CHECK_PREDICATE(n)                                                                         \
    PIN("+Upa", predicate##n);                                                                     \
    kept &= svcntp_b8(svptrue_b8(), predicate##n) == LANES(n);

/* A function with a scalable argument must keep z8 to z23 and p4 to p15 for its caller. */
UNINSTRUMENTED static void switch_in_sve_convention(svbool_t unused, sfiber *other)
{
    PIN("+Upa", unused);
    sfiber_switch(other, NULL);
}

#define DEFINE_CHECK(name, call)                                                                   \
    UNINSTRUMENTED static bool name(uint64_t seed, sfiber *other)                                  \
    {                                                                                              \
        bool kept = true;                                                                          \
        EACH_OF_32(MAKE_VECTOR)                                                                    \
        EACH_OF_16(MAKE_PREDICATE)                                                                 \
        (call);                                                                                    \
        EACH_OF_32(CHECK_VECTOR)                                                                   \
        EACH_OF_16(CHECK_PREDICATE)                                                                \
        return kept;                                                                               \
    }
DEFINE_CHECK(survive_the_stub, sfiber_switch(other, NULL))
DEFINE_CHECK(survive_a_callee, switch_in_sve_convention(svptrue_b8(), other))

bool scalable_registers_survive(uint64_t seed, sfiber *other, bool in_callee)
{
    return in_callee ? survive_a_callee(seed, other) : survive_the_stub(seed, other);
}
