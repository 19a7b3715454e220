/* When a call for memory fails: an error, no leak, no stack without a guard, and later success. */
#include "faults.h"
#include "support/stacks.h"

#define BIT(call) (1U << (call))

/* Enough to need a second region. */
#define FIBERS 18

/* What the library holds. Check allocates for each assertion, so none may come between two. */
struct holdings {
    long mapped_bytes;
    long blocks;
};

static struct holdings holdings(void)
{
    return (struct holdings){faults.mapped_bytes, faults.blocks};
}

static void assert_holds_no_more_than(struct holdings before)
{
    struct holdings after = holdings();
    if (after.mapped_bytes != before.mapped_bytes || after.blocks != before.blocks)
        ck_abort_msg("leaked %ld bytes and %ld blocks", after.mapped_bytes - before.mapped_bytes,
                     after.blocks - before.blocks);
}

static sfiber *make_or_retry(int *errors)
{
    sfiber_attr attr = {.stack_size = 16 * KIB};
    sfiber *fiber = NULL;
    int error = sfiber_create(&fiber, &attr, suspend_once, NULL);
    if (!error)
        return fiber;
    faults.failing = 0;
    if (error != -ENOMEM || fiber)
        ck_abort_msg("error %d, fiber %p", error, (void *)fiber);
    ++*errors;
    return make_fiber_with(attr, suspend_once, NULL);
}

static void use_fibers(int *errors)
{
    sfiber *fibers[FIBERS];
    for (int i = 0; i < FIBERS; i++) {
        fibers[i] = make_or_retry(errors);
        if (!is_guarded(fibers[i]))
            ck_abort_msg("fiber %d lacks a guard", i);
    }
    for (int i = 0; i < FIBERS; i++)
        finish(fibers[i]);
    sfiber_trim();
}

/* Fails the first such call, then the second and so on. Returns how many errors came of it. */
static int fail_each(unsigned calls, bool lasting)
{
    int errors = 0;
    use_fibers(&errors);
    for (long successes = 0;; successes++) {
        struct holdings before = holdings();
        faults.failures = 0;
        faults.successes = successes;
        faults.lasting = lasting;
        faults.failing = calls;
        use_fibers(&errors);
        faults.failing = 0;
        /* A region that could not be unmapped is kept for use, and goes after that. */
        if (calls & BIT(CALL_MUNMAP))
            use_fibers(&errors);
        assert_holds_no_more_than(before);
        if (faults.failures == 0)
            return errors;
    }
}

START_TEST(the_nth_mmap_fails)
{
    choose_guards(_i);
    fail_each(BIT(CALL_MMAP), false);
    ck_assert_int_gt(fail_each(BIT(CALL_MMAP), true), 0);
}
END_TEST

START_TEST(the_nth_madvise_fails)
{
    choose_guards(_i);
    fail_each(BIT(CALL_MADVISE), false);
    ck_assert_int_gt(fail_each(BIT(CALL_MADVISE), true), 0);
}
END_TEST

START_TEST(the_nth_mprotect_fails)
{
    choose_guards(1);
    ck_assert_int_ge(fail_each(BIT(CALL_MPROTECT), false), FIBERS);
}
END_TEST

START_TEST(neither_kind_of_guard_can_be_made)
{
    ck_assert_int_ge(fail_each(BIT(CALL_MADVISE) | BIT(CALL_MPROTECT), true), FIBERS);
}
END_TEST

START_TEST(the_nth_malloc_fails)
{
    choose_guards(_i);
    ck_assert_int_gt(fail_each(BIT(CALL_MALLOC), false), 0);
    ck_assert_int_gt(fail_each(BIT(CALL_MALLOC), true), 0);
}
END_TEST

START_TEST(the_nth_munmap_fails)
{
    choose_guards(_i);
    ck_assert_int_eq(fail_each(BIT(CALL_MUNMAP), false), 0);
}
END_TEST

START_TEST(a_failure_in_the_very_first_call_leaves_guards_working)
{
    int errors = 0;
    faults.successes = _i;
    faults.failing = BIT(CALL_MMAP) | BIT(CALL_MADVISE) | BIT(CALL_MPROTECT) | BIT(CALL_MALLOC);
    use_fibers(&errors);
    ck_assert_int_eq(faults.failures, 1);
}
END_TEST

START_TEST(the_overflow_report_says_when_it_gets_no_signal_stack)
{
    const enum call calls[] = {CALL_MMAP, CALL_MADVISE, CALL_MPROTECT};
    sfiber_self();
    for (size_t i = 0; i < SF_COUNT_OF(calls); i++) {
        struct holdings before = holdings();
        faults.successes = 0;
        faults.failing = BIT(calls[i]);
        int error = sfiber_report_overflows();
        assert_holds_no_more_than(before);
        ck_assert_int_eq(error, -ENOMEM);
    }
    ck_assert_int_eq(sfiber_report_overflows(), 0);
}
END_TEST

START_TEST(a_spare_fiber_needs_no_call_at_all)
{
    int errors = 0;
    finish(make_or_retry(&errors));
    faults.lasting = true;
    faults.failing = BIT(CALLS) - 1;
    finish(make_or_retry(&errors));
    faults.failing = 0;
    ck_assert_int_eq(faults.failures, 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_nth_mmap_fails, 0, GUARD_KINDS);
    tcase_add_loop_test(tests, the_nth_madvise_fails, 0, GUARD_KINDS);
    tcase_add_test(tests, the_nth_mprotect_fails);
    tcase_add_test(tests, neither_kind_of_guard_can_be_made);
    tcase_add_loop_test(tests, the_nth_malloc_fails, 0, GUARD_KINDS);
    tcase_add_loop_test(tests, the_nth_munmap_fails, 0, GUARD_KINDS);
    tcase_add_loop_test(tests, a_failure_in_the_very_first_call_leaves_guards_working, 0, 8);
    tcase_add_test(tests, the_overflow_report_says_when_it_gets_no_signal_stack);
    tcase_add_test(tests, a_spare_fiber_needs_no_call_at_all);
}
