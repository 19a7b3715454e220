/* Whose floating-point environment is in force. */
#include <fenv.h>
#include <float.h>

#include "support/fibers.h"

static const sfiber_attr own_fenv = {.flags = SFIBER_OWN_FENV};

/* Tells the mode from how sums round. On x86-64 each of the two types has a unit of its own. */
#define DEFINE_ROUNDING_OF(name, type, epsilon)                                                    \
    NOINLINE static int name(void)                                                                 \
    {                                                                                              \
        volatile type one = 1, small = (epsilon) / 4;                                              \
        volatile type above = one + small, below = -one - small, inside = one - small / 2;         \
        if (above > one)                                                                           \
            return FE_UPWARD;                                                                      \
        if (below < -one)                                                                          \
            return FE_DOWNWARD;                                                                    \
        return inside < one ? FE_TOWARDZERO : FE_TONEAREST;                                        \
    }
DEFINE_ROUNDING_OF(rounding_of_double, double, DBL_EPSILON)
DEFINE_ROUNDING_OF(rounding_of_long_double, long double, LDBL_EPSILON)

#define assert_rounding(mode)                                                                      \
    do {                                                                                           \
        ck_assert_int_eq(fegetround(), mode);                                                      \
        ck_assert_int_eq(rounding_of_double(), mode);                                              \
        ck_assert_int_eq(rounding_of_long_double(), mode);                                         \
    } while (0)

/* Sets a mode, then goes to each fiber that it is woken with, until that is null. */
static void *keep_rounding(void *mode)
{
    fesetround((int)(uintptr_t)mode);
    for (sfiber *next = sfiber_suspend(NULL); next; next = sfiber_switch(next, NULL))
        assert_rounding((int)(uintptr_t)mode);
    assert_rounding((int)(uintptr_t)mode);
    return NULL;
}

START_TEST(each_fiber_keeps_its_rounding_and_the_thread_its_own)
{
    fesetround(FE_TOWARDZERO);
    sfiber *up = make_fiber_with(own_fenv, keep_rounding, AS_POINTER(FE_UPWARD));
    sfiber *down = make_fiber_with(own_fenv, keep_rounding, AS_POINTER(FE_DOWNWARD));
    sfiber_resume(up, NULL);
    assert_rounding(FE_TOWARDZERO);
    sfiber_resume(down, NULL);
    assert_rounding(FE_TOWARDZERO);

    fesetround(FE_TONEAREST);
    sfiber_switch(up, sfiber_self());
    assert_rounding(FE_TONEAREST);
    sfiber_switch(up, down); /* Straight from one to the other, which finishes. */
    assert_rounding(FE_TONEAREST);
    finish(down);
    finish(up);
    assert_rounding(FE_TONEAREST);
}
END_TEST

START_TEST(without_the_flag_a_fiber_shares_the_threads)
{
    sfiber *fiber = make_fiber(keep_rounding, AS_POINTER(FE_UPWARD));
    sfiber_resume(fiber, NULL);
    assert_rounding(FE_UPWARD);
    finish(fiber);
}
END_TEST

static void *expect_rounding(void *mode)
{
    assert_rounding((int)(uintptr_t)mode);
    return NULL;
}

static void *start_others_from_another_mode(void *mode)
{
    expect_rounding(mode);
    fesetround(FE_UPWARD);
    finish(make_fiber(expect_rounding, mode));
    finish(make_fiber_with(own_fenv, expect_rounding, mode));
    return expect_rounding(AS_POINTER(FE_UPWARD));
}

START_TEST(a_fiber_begins_with_the_threads_not_its_starters)
{
    fesetround(FE_DOWNWARD);
    finish(make_fiber_with(own_fenv, start_others_from_another_mode, AS_POINTER(FE_DOWNWARD)));
    assert_rounding(FE_DOWNWARD);
}
END_TEST

START_TEST(a_destroyed_fibers_mode_is_forgotten)
{
    sfiber *fiber = make_fiber_with(own_fenv, keep_rounding, AS_POINTER(FE_UPWARD));
    sfiber_resume(fiber, NULL);
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
    finish(make_fiber_with(own_fenv, expect_rounding, AS_POINTER(FE_TONEAREST)));
}
END_TEST

/* glibc raises some flags in the x87 unit and some in SSE. */
static const int exceptions[] = {FE_INVALID, FE_DIVBYZERO, FE_OVERFLOW, FE_UNDERFLOW};

static void *keep_a_flag(void *flag)
{
    feraiseexcept((int)(uintptr_t)flag);
    sfiber_suspend(NULL);
    return AS_POINTER(fetestexcept((int)(uintptr_t)flag));
}

START_TEST(exception_flags_are_part_of_it)
{
    int flag = exceptions[_i];
    feclearexcept(FE_ALL_EXCEPT);
    sfiber *fiber = make_fiber_with(own_fenv, keep_a_flag, AS_POINTER(flag));
    sfiber_resume(fiber, NULL);
    ck_assert_int_eq(fetestexcept(flag), 0);
    feclearexcept(FE_ALL_EXCEPT);
    ck_assert_ptr_eq(finish(fiber), AS_POINTER(flag));
    ck_assert_int_eq(fetestexcept(flag), 0);
}
END_TEST

static void *trap_overflows(void *unused)
{
    feenableexcept(FE_OVERFLOW);
    sfiber_suspend(unused);
    assert_rounding(FE_TONEAREST);
    return NULL;
}

START_TEST(the_threads_flag_does_not_spring_a_fibers_trap)
{
    feclearexcept(FE_ALL_EXCEPT);
    sfiber *fiber = make_fiber_with(own_fenv, trap_overflows, NULL);
    sfiber_resume(fiber, NULL);
    feraiseexcept(FE_OVERFLOW);
    finish(fiber);
    ck_assert_int_eq(fetestexcept(FE_OVERFLOW), FE_OVERFLOW);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, each_fiber_keeps_its_rounding_and_the_thread_its_own);
    tcase_add_test(tests, without_the_flag_a_fiber_shares_the_threads);
    tcase_add_test(tests, a_fiber_begins_with_the_threads_not_its_starters);
    tcase_add_test(tests, a_destroyed_fibers_mode_is_forgotten);
    tcase_add_loop_test(tests, exception_flags_are_part_of_it, 0, 4);
    tcase_add_test(tests, the_threads_flag_does_not_spring_a_fibers_trap);
}
