/* No call that is under way reaches the next owner of its number. */
#include "io/closing.h"

#include <limits.h>

static void replace_untold(int from, int to)
{
    ck_assert_int_eq(dup2(from, to), to);
}

static void forget_and_replace(int from, int to)
{
    ck_assert_int_eq(sfiber_forget(to), 0);
    replace_untold(from, to);
}

/* A close that was left to the pool must not strike the replacement. */
static void close_forget_and_replace(int from, int to)
{
    ck_assert_int_eq(sfiber_close(to), 0);
    ck_assert_int_eq(sfiber_forget(to), 0);
    ck_assert_int_eq(fcntl(to, F_GETFD), -1);
    replace_untold(from, to);
}

TASK_TEST(forget_outlasts_a_call_under_way, .workers = 2)
{
    ck_assert_int_eq(bytes_for_the_next_owner(variant, forget_and_replace), 0);
}

TASK_TEST(forget_completes_a_close, .workers = 2)
{
    ck_assert_int_eq(bytes_for_the_next_owner(variant, close_forget_and_replace), 0);
}

TASK_TEST(without_forget_the_bytes_go_astray, .workers = 2)
{
    longest_delay_ms = INT_MAX;
    ck_assert_int_eq(bytes_for_the_next_owner(variant, replace_untold), 3);
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, forget_outlasts_a_call_under_way, 0, LATE_CALLS);
    tcase_add_loop_test(tests, forget_completes_a_close, 0, LATE_CALLS);
    tcase_add_loop_test(tests, without_forget_the_bytes_go_astray, 0, LATE_CALLS);
}
