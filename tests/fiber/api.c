/* The calls of <sfiber/fiber.h> on one thread: what they do, and what they refuse. */
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "support/fibers.h"

static void *count_calls(void *calls)
{
    ++*(int *)calls;
    return calls;
}

START_TEST(a_fiber_runs_only_when_switched_to)
{
    int calls = 0;
    sfiber *fiber = NULL;
    ck_assert_int_eq(sfiber_create(&fiber, NULL, count_calls, &calls), 0);
    ck_assert_int_eq(calls, 0);
    ck_assert(!sfiber_done(fiber));
    ck_assert_ptr_eq(sfiber_switch(fiber, AS_POINTER(1)), &calls);
    ck_assert_int_eq(calls, 1);
    ck_assert(sfiber_done(fiber));
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
}
END_TEST

/* The three ways back, each by the inline stub and by the function. */
static void *double_each_value(void *caller)
{
    uintptr_t value = (uintptr_t)sfiber_switch(caller, NULL);
    value = (uintptr_t)(sfiber_switch)(caller, AS_POINTER(value * 2));
    value = (uintptr_t)sfiber_suspend(AS_POINTER(value * 2));
    value = (uintptr_t)(sfiber_suspend)(AS_POINTER(value * 2));
    value = (uintptr_t)sfiber_resume(caller, AS_POINTER(value * 2));
    value = (uintptr_t)(sfiber_resume)(caller, AS_POINTER(value * 2));
    return AS_POINTER(value * 2);
}

START_TEST(values_pass_both_ways)
{
    sfiber *fiber = make_fiber(double_each_value, sfiber_self());
    ck_assert_ptr_null(sfiber_switch(fiber, AS_POINTER(99)));
    ck_assert_ptr_eq(sfiber_switch(fiber, AS_POINTER(1)), AS_POINTER(2));
    ck_assert_ptr_eq((sfiber_switch)(fiber, AS_POINTER(2)), AS_POINTER(4));
    ck_assert_ptr_eq(sfiber_resume(fiber, AS_POINTER(3)), AS_POINTER(6));
    ck_assert_ptr_eq((sfiber_resume)(fiber, AS_POINTER(4)), AS_POINTER(8));
    ck_assert_ptr_eq(sfiber_switch(fiber, AS_POINTER(5)), AS_POINTER(10));
    ck_assert(!sfiber_done(fiber));
    ck_assert_ptr_eq(sfiber_switch(fiber, AS_POINTER(UINTPTR_MAX)), AS_POINTER(UINTPTR_MAX - 1));
    ck_assert(sfiber_done(fiber));
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
}
END_TEST

static void *return_self(void *unused)
{
    (void)unused;
    return sfiber_self();
}

START_TEST(self_is_the_running_fiber)
{
    sfiber *own = sfiber_self();
    ck_assert_ptr_nonnull(own);
    ck_assert(!sfiber_done(own));
    sfiber *fiber = make_fiber(return_self, NULL);
    ck_assert_ptr_eq(finish(fiber), fiber);
    ck_assert_ptr_eq(sfiber_self(), own);
    ck_assert_ptr_ne(run_on_thread(return_self, NULL), own);
}
END_TEST

START_TEST(names_are_copied_and_cut)
{
    char name[2 * SFIBER_NAME_MAX] = {0};
    memset(name, 'n', sizeof(name) - 1);
    sfiber *fiber = make_fiber_with((sfiber_attr){.name = name}, return_argument, NULL);
    name[SFIBER_NAME_MAX - 1] = '\0';
    ck_assert_str_eq(sfiber_name(fiber), name);
    name[0] = 'x';
    ck_assert_int_eq(sfiber_name(fiber)[0], 'n');
    finish(fiber);

    sfiber *reused = make_fiber(return_argument, NULL);
    ck_assert_str_eq(sfiber_name(reused), "");
    ck_assert_str_eq(sfiber_name(sfiber_self()), "");
    finish(reused);
}
END_TEST

START_TEST(null_fibers_are_harmless_to_ask_about)
{
    ck_assert_int_eq(sfiber_destroy(NULL), 0);
    ck_assert(!sfiber_done(NULL));
    ck_assert_str_eq(sfiber_name(NULL), "");
}
END_TEST

START_TEST(create_refuses_bad_arguments)
{
    sfiber *fiber = NULL;
    ck_assert_int_eq(sfiber_create(NULL, NULL, return_argument, NULL), -EINVAL);
    ck_assert_int_eq(sfiber_create(&fiber, NULL, NULL, NULL), -EINVAL);
    for (unsigned flag = SFIBER_MEASURE_STACK << 1; flag; flag <<= 1) {
        sfiber_attr attr = {.flags = flag};
        ck_assert_int_eq(sfiber_create(&fiber, &attr, return_argument, NULL), -EINVAL);
    }
    for (size_t i = 0; i < sizeof((sfiber_attr){0}.reserved) / sizeof(uint64_t); i++) {
        sfiber_attr attr = {0};
        attr.reserved[i] = (uint64_t)1 << 63;
        ck_assert_int_eq(sfiber_create(&fiber, &attr, return_argument, NULL), -EINVAL);
    }
    ck_assert_ptr_null(fiber);
    finish(make_fiber_with((sfiber_attr){.worker = SFIBER_ON_WORKER(99)}, return_argument, NULL));
}
END_TEST

static void *suspend_then_count(void *calls)
{
    sfiber_suspend(NULL);
    return count_calls(calls);
}

START_TEST(destroy_takes_new_and_suspended_fibers_without_running_them)
{
    int calls = 0;
    ck_assert_int_eq(sfiber_destroy(make_fiber(count_calls, &calls)), 0);
    sfiber *fiber = make_fiber(suspend_then_count, &calls);
    sfiber_resume(fiber, NULL);
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
    ck_assert_int_eq(calls, 0);
}
END_TEST

static void *destroy_self_and(void *own)
{
    ck_assert_int_eq(sfiber_destroy(sfiber_self()), -EBUSY);
    ck_assert_int_eq(sfiber_destroy(own), -EINVAL);
    return own;
}

START_TEST(destroy_refuses_the_running_fiber_and_the_threads_own)
{
    ck_assert_ptr_eq(finish(make_fiber(destroy_self_and, sfiber_self())), sfiber_self());
    ck_assert_int_eq(sfiber_destroy(sfiber_self()), -EBUSY);
}
END_TEST

START_TEST(a_second_destroy_does_not_hand_one_stack_out_twice)
{
    sfiber *fiber = make_fiber(return_argument, NULL);
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
    ck_assert_int_eq(sfiber_destroy(fiber), -EINVAL);
    ck_assert_ptr_ne(make_fiber(return_argument, NULL), make_fiber(return_argument, NULL));
}
END_TEST

START_TEST(errors_and_the_version_have_names)
{
    ck_assert_str_eq(sfiber_strerror(-ENOMEM), strerror(ENOMEM));
    ck_assert_ptr_nonnull(strstr(sfiber_strerror(-SFIBER_ENOTASK), "task"));
    ck_assert_str_eq(sfiber_strerror(EINVAL), "Unknown error");
    ck_assert_str_eq(sfiber_strerror(INT_MIN), "Unknown error");
    char version[32];
    snprintf(version, sizeof(version), "%d.%d.%d", SFIBER_VERSION_MAJOR, SFIBER_VERSION_MINOR,
             SFIBER_VERSION_PATCH);
    ck_assert_str_eq(sfiber_version(), version);
}
END_TEST

/* Misuse is tried through each entry: switch and resume, by the stub and by the function. */
#define ENTRIES 4
static int entry;

static void *go_to(void *fiber)
{
    switch (entry) {
    case 0:
        return sfiber_switch(fiber, NULL);
    case 1:
        return (sfiber_switch)(fiber, NULL);
    case 2:
        return sfiber_resume(fiber, NULL);
    default:
        return (sfiber_resume)(fiber, NULL);
    }
}

static void go_to_null_first(void)
{
    go_to(NULL);
}

static void go_to_null_from_a_fiber(void)
{
    finish(make_fiber(go_to, NULL));
}

static void go_to_finished(void)
{
    sfiber *fiber = make_fiber_with((sfiber_attr){.name = "two\nlines"}, return_argument, NULL);
    go_to(fiber);
    go_to(fiber);
}

static void go_to_destroyed(void)
{
    sfiber *fiber = make_fiber(suspend_once, NULL);
    go_to(fiber);
    sfiber_destroy(fiber);
    go_to(fiber);
}

static void *go_to_self(void *unused)
{
    (void)unused;
    return go_to(sfiber_self());
}

static void go_to_running(void)
{
    finish(make_fiber(go_to_self, NULL));
}

static void go_to_own(void)
{
    go_to_self(NULL);
}

static void *make_one_and_go_to(void *fiber)
{
    finish(make_fiber(return_argument, NULL));
    return go_to(fiber);
}

static void go_to_foreign_first(void)
{
    run_on_thread(go_to, make_fiber(return_argument, NULL));
}

static void go_to_foreign_suspended(void)
{
    sfiber *fiber = make_fiber(suspend_once, NULL);
    go_to(fiber);
    run_on_thread(make_one_and_go_to, fiber);
}

static void go_to_foreign_own(void)
{
    run_on_thread(make_one_and_go_to, sfiber_self());
}

static void *make_suspended(void *unused)
{
    sfiber *fiber = make_fiber(suspend_once, unused);
    go_to(fiber);
    return fiber;
}

/* The second thread takes over the first one's stack and thread-local storage. */
static void go_to_one_of_an_ended_thread(void)
{
    run_on_thread(make_one_and_go_to, run_on_thread(make_suspended, NULL));
}

static const struct {
    void (*body)(void);
    const char *line;
} misuses[] = {
    {go_to_null_first, "sfiber: cannot switch to a null fiber\n"},
    {go_to_null_from_a_fiber, "sfiber: cannot switch to a null fiber\n"},
    {go_to_finished, "sfiber: cannot switch to fiber 'two?lines': it has finished\n"},
    {go_to_destroyed, ": it was destroyed\n"},
    {go_to_running, "fiber (unnamed): it is already running\n"},
    {go_to_own, "fiber (the thread's own): it is already running\n"},
    {go_to_foreign_first, "fiber (unnamed): it belongs to another thread\n"},
    {go_to_foreign_suspended, "fiber (unnamed): it belongs to another thread\n"},
    {go_to_foreign_own, "fiber (the thread's own): it belongs to another thread\n"},
    {go_to_one_of_an_ended_thread, "fiber (unnamed): it belongs to another thread\n"},
};

START_TEST(a_bad_switch_stops_the_program_with_the_reason)
{
    for (entry = 0; entry < ENTRIES; entry++)
        assert_dies(misuses[_i].body, SIGABRT, misuses[_i].line);
}
END_TEST

static void suspend_first(void)
{
    sfiber_suspend(NULL);
}

static void *resume_argument(void *fiber)
{
    return sfiber_resume(fiber, NULL);
}

static void suspend_after_being_resumed(void)
{
    sfiber_switch(make_fiber(resume_argument, sfiber_self()), NULL);
    (sfiber_suspend)(NULL);
}

START_TEST(the_threads_own_fiber_cannot_suspend)
{
    const char *line = "sfiber: cannot suspend fiber (the thread's own): it has no parent\n";
    assert_dies(suspend_first, SIGABRT, line);
    assert_dies(suspend_after_being_resumed, SIGABRT, line);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_fiber_runs_only_when_switched_to);
    tcase_add_test(tests, values_pass_both_ways);
    tcase_add_test(tests, self_is_the_running_fiber);
    tcase_add_test(tests, names_are_copied_and_cut);
    tcase_add_test(tests, null_fibers_are_harmless_to_ask_about);
    tcase_add_test(tests, create_refuses_bad_arguments);
    tcase_add_test(tests, destroy_takes_new_and_suspended_fibers_without_running_them);
    tcase_add_test(tests, destroy_refuses_the_running_fiber_and_the_threads_own);
    tcase_add_test(tests, a_second_destroy_does_not_hand_one_stack_out_twice);
    tcase_add_test(tests, errors_and_the_version_have_names);
    tcase_add_loop_test(tests, a_bad_switch_stops_the_program_with_the_reason, 0,
                        sizeof(misuses) / sizeof(misuses[0]));
    tcase_add_test(tests, the_threads_own_fiber_cannot_suspend);
}
