/* The check at start-up must see each way to overwrite x18, and refuse no innocent instruction. */
#include "arch/aarch64/x18_use.c" /* NOLINT(bugprone-suspicious-include): the library hides it. */

#include "support/test.h"

#define INSTRUCTIONS(name, text)                                                                   \
    extern const uint32_t name[], name##_end[];                                                    \
    __asm__(".pushsection .rodata; .p2align 2\n" #name ":\n" text "\n" #name "_end: .popsection")

INSTRUCTIONS(overwriting, "mov x18, #1; add w18, w0, w1; csel x18, x0, x1, eq; adr x18, .;"
                          "ldr x18, [sp]; ldrsb w18, [x0, x1]; ldr x18, .; ldp x0, x18, [sp];"
                          "ldp w18, w0, [x1]; ldar x18, [x0]; ldaxr w18, [x0]; mrs x18, tpidr_el0;"
                          "fmov x18, d0; fcvtzs w18, s0; umov w18, v0.b[1]; smov x18, v0.h[1]");

/* Each has the number 18 where another instruction has a register that it writes. */
INSTRUCTIONS(innocent, "orr w0, w1, w2, lsr #18; cmp x0, x1, lsr #50; tst w0, w1, ror #18;"
                       "adds x0, x1, x2, lsr #18; ldp q18, q0, [sp]; ldp d0, d18, [sp];"
                       "ldr d18, [x0]; ldr q18, .; prfm pstl2keep, [x0]; prfm pstl2keep, .;"
                       "fmov d18, x0; scvtf d18, x0; ucvtf s18, w0; dup v18.4s, w0;"
                       "str x18, [x0]; stp x18, x18, [x0]; stlr x18, [x0]; cbz x18, .;"
                       "str x30, [x18], #8; ldr x30, [x18, #-8]!");

START_TEST(each_way_to_overwrite_x18_is_seen)
{
    for (const uint32_t *at = overwriting; at < overwriting_end; at++)
        ck_assert_msg(sf_arch_overwrites_shadow_pointer(at, sizeof(*at)), "missed %#x", *at);
}
END_TEST

START_TEST(nothing_else_is_taken_for_one)
{
    for (const uint32_t *at = innocent; at < innocent_end; at++)
        ck_assert_msg(!sf_arch_overwrites_shadow_pointer(at, sizeof(*at)), "refused %#x", *at);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, each_way_to_overwrite_x18_is_seen);
    tcase_add_test(tests, nothing_else_is_taken_for_one);
}
