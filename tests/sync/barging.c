/* A mutex that a running task may take ahead of its waiters. */
#include "sched/tasks.h"
#include "support/clock.h"

static sfiber_mutex *mutex;
static int served;

static void *lock_once(void *deadline)
{
    int error = sfiber_mutex_lock(mutex, AS_NUMBER(deadline));

    if (error)
        return AS_POINTER(error);

    int place = ++served;

    expect_eq(sfiber_mutex_unlock(mutex), 0);
    return AS_POINTER(place);
}

static void create_and_lock(unsigned flags)
{
    stop_the_clock();
    expect_eq(sfiber_mutex_create_with(&mutex, flags), 0);
    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NEVER), 0);
}

static sfiber_task *spawn_waiter(void)
{
    return spawn_parked(lock_once, AS_POINTER(SFIBER_NEVER));
}

static int unlock_and_lock_at_once(void)
{
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    return sfiber_mutex_lock(mutex, SFIBER_NOW);
}

START_TEST(unknown_flags_are_refused)
{
    expect_eq(sfiber_mutex_create_with(&mutex, 2), -EINVAL);
    expect_eq(sfiber_mutex_create_with(NULL, 0), -EINVAL);
}
END_TEST

TASK_TEST(without_the_flag_nobody_overtakes, 1)
{
    create_and_lock(0);

    sfiber_task *waiter = spawn_waiter();

    expect_eq(unlock_and_lock_at_once(), -ETIMEDOUT);
    expect_eq(join(waiter), 1);
}

TASK_TEST(waiters_keep_their_order_and_are_overtaken_only_for_a_while, 1)
{
    create_and_lock(SFIBER_MUTEX_BARGING);

    sfiber_task *first = spawn_waiter();
    sfiber_task *second = spawn_waiter();

    for (int i = 0; i < 5; i++) {
        expect_eq(unlock_and_lock_at_once(), 0);
        settle(0);
    }
    clock_stands_at += MILLISECOND;
    expect_eq(unlock_and_lock_at_once(), -ETIMEDOUT);
    expect_eq(join(first), 1);
    expect_eq(join(second), 2);
}

static bool was_woken;

/* This task keeps the worker, so the waiters grow old without running: parked, or woken already. */
TASK_TEST(the_bound_holds_for_waiters_that_do_not_run, (was_woken = _i, 1))
{
    create_and_lock(SFIBER_MUTEX_BARGING);

    sfiber_task *first = spawn_waiter();
    sfiber_task *second = spawn_waiter();

    for (int i = 0; i < 3 * was_woken; i++)
        expect_eq(unlock_and_lock_at_once(), 0);
    clock_stands_at += MILLISECOND;
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    expect_eq(AS_NUMBER(lock_once(AS_POINTER(SFIBER_NEVER))), 3);
    expect_eq(join(first), 1);
    expect_eq(join(second), 2);
    sfiber_mutex_destroy(mutex);
}

TASK_TEST(a_mutex_handed_to_a_woken_waiter_wins_over_a_cancel, 1)
{
    create_and_lock(SFIBER_MUTEX_BARGING);

    sfiber_task *waiter = spawn_waiter();

    expect_eq(unlock_and_lock_at_once(), 0);
    sfiber_cancel(waiter);
    clock_stands_at += MILLISECOND;
    expect_eq(unlock_and_lock_at_once(), -ETIMEDOUT);
    expect_eq(join(waiter), 1);
    sfiber_mutex_destroy(mutex);
}

static bool by_deadline;

TASK_TEST(a_waiter_that_gives_up_after_being_overtaken_strands_nobody, (by_deadline = _i, 1))
{
    create_and_lock(SFIBER_MUTEX_BARGING);

    sfiber_task *first = spawn_parked(lock_once, AS_POINTER(sfiber_after_ms(5)));
    sfiber_task *second = spawn_waiter();

    expect_eq(unlock_and_lock_at_once(), 0);
    if (by_deadline)
        clock_stands_at += 5 * MILLISECOND;
    else
        sfiber_cancel(first);
    expect_eq(join(first), by_deadline ? -ETIMEDOUT : -ECANCELED);
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    expect_eq(join(second), 1);
    sfiber_mutex_destroy(mutex);
}

void add_tests(TCase *tests)
{
    tcase_add_test(tests, unknown_flags_are_refused);
    tcase_add_test(tests, without_the_flag_nobody_overtakes);
    tcase_add_test(tests, waiters_keep_their_order_and_are_overtaken_only_for_a_while);
    tcase_add_loop_test(tests, the_bound_holds_for_waiters_that_do_not_run, 0, 2);
    tcase_add_test(tests, a_mutex_handed_to_a_woken_waiter_wins_over_a_cancel);
    tcase_add_loop_test(tests, a_waiter_that_gives_up_after_being_overtaken_strands_nobody, 0, 2);
}
