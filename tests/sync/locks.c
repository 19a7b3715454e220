/* Mutexes, condition variables and semaphores. */
#include <limits.h>
#include <pthread.h>

#include "sched/tasks.h"

static sfiber_mutex *mutex;
static sfiber_cond *cond;
static sfiber_sem *sem;
static int guarded;

__attribute__((constructor)) static void create_locks(void)
{
    sfiber_mutex_create(&mutex);
    sfiber_cond_create(&cond);
    sfiber_sem_create(&sem, 0);
}

START_TEST(lock_calls_refuse_bad_arguments_and_callers_outside_tasks)
{
    expect_eq(sfiber_mutex_create(NULL), -EINVAL);
    expect_eq(sfiber_cond_create(NULL), -EINVAL);
    expect_eq(sfiber_sem_create(NULL, 0), -EINVAL);
    expect_eq(sfiber_mutex_lock(NULL, SFIBER_NOW), -EINVAL);
    expect_eq(sfiber_mutex_unlock(NULL), -EINVAL);
    expect_eq(sfiber_cond_wait(NULL, mutex, SFIBER_NOW), -EINVAL);
    expect_eq(sfiber_cond_wait(cond, NULL, SFIBER_NOW), -EINVAL);
    expect_eq(sfiber_sem_acquire(NULL, SFIBER_NOW), -EINVAL);
    expect_eq(sfiber_sem_release(NULL), -EINVAL);
    sfiber_cond_signal(NULL);
    sfiber_cond_broadcast(NULL);
    sfiber_mutex_destroy(NULL);
    sfiber_cond_destroy(NULL);
    sfiber_sem_destroy(NULL);

    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NOW), -SFIBER_ENOTASK);
    expect_eq(sfiber_mutex_unlock(mutex), -EPERM);
    expect_eq(sfiber_cond_wait(cond, mutex, SFIBER_NOW), -SFIBER_ENOTASK);
    expect_eq(sfiber_sem_acquire(sem, SFIBER_NOW), -SFIBER_ENOTASK);

    sfiber_sem *full;

    expect_eq(sfiber_sem_create(&full, UINT_MAX), 0);
    expect_eq(sfiber_sem_release(full), -EOVERFLOW);
    sfiber_sem_destroy(full);
}
END_TEST

static void *misuse_the_mutex(void *arg)
{
    expect_eq(sfiber_mutex_unlock(mutex), -EPERM);
    expect_eq(sfiber_cond_wait(cond, mutex, SFIBER_NEVER), -EPERM);
    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NOW), -ETIMEDOUT);
    expect_eq(sfiber_mutex_lock(mutex, sfiber_after_ms(1)), -ETIMEDOUT);
    return arg;
}

NEAR_AND_FAR_TEST(a_mutex_knows_its_holder)
{
    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NOW), 0);
    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NEVER), -EDEADLK);
    join(spawn_on(last_worker(), misuse_the_mutex, NULL));
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    expect_eq(sfiber_mutex_unlock(mutex), -EPERM);
}

static void *take_a_ticket(void *arg)
{
    int error = sfiber_mutex_lock(mutex, SFIBER_NEVER);

    (void)arg;
    if (error)
        return AS_POINTER(error);

    int ticket = guarded;

    sfiber_yield();
    guarded = ticket + 1;
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    return AS_POINTER(ticket);
}

NEAR_AND_FAR_TEST(a_mutex_passes_in_order_and_skips_a_cancelled_waiter)
{
    sfiber_task *tasks[3];

    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NEVER), 0);
    for (int i = 0; i < 3; i++)
        tasks[i] = spawn_parked(take_a_ticket, NULL);
    sfiber_cancel(tasks[0]);
    expect_eq(join(tasks[0]), -ECANCELED);
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    expect_eq(AS_NUMBER(take_a_ticket(NULL)), 2);
    expect_eq(join(tasks[1]), 0);
    expect_eq(join(tasks[2]), 1);
}

static void *take_many_tickets(void *arg)
{
    for (int i = 0; i < 200; i++)
        take_a_ticket(arg);
    return NULL;
}

TASK_TEST(a_mutex_excludes_across_workers, 4)
{
    sfiber_task *tasks[8];

    for (int i = 0; i < 8; i++)
        tasks[i] = spawn_on(i % 4, take_many_tickets, NULL);
    for (int i = 0; i < 8; i++)
        join(tasks[i]);
    expect_eq(guarded, 1600);
}

static void *await_signal(void *deadline)
{
    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NEVER), 0);

    int result = sfiber_cond_wait(cond, mutex, deadline ? AS_NUMBER(deadline) : SFIBER_NEVER);

    expect_eq(sfiber_mutex_unlock(mutex), 0);
    return AS_POINTER(result);
}

NEAR_AND_FAR_TEST(signal_wakes_the_longest_waiter_and_broadcast_the_rest)
{
    sfiber_task *tasks[3];

    sfiber_cond_signal(cond);
    for (int i = 0; i < 3; i++)
        tasks[i] = spawn_parked(await_signal, NULL);
    sfiber_cond_signal(cond);
    expect_eq(join(tasks[0]), 0);
    expect_eq(sfiber_join(tasks[1], NULL, sfiber_after_ms(2)), -ETIMEDOUT);
    sfiber_cond_broadcast(cond);
    expect_eq(join(tasks[1]), 0);
    expect_eq(join(tasks[2]), 0);
}

NEAR_AND_FAR_TEST(a_failed_wait_retakes_the_mutex_and_uses_up_no_signal)
{
    expect_eq(AS_NUMBER(await_signal(AS_POINTER(sfiber_after_ms(1)))), -ETIMEDOUT);

    sfiber_task *cancelled = spawn_parked(await_signal, NULL);
    sfiber_task *next = spawn_parked(await_signal, NULL);

    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NEVER), 0);
    sfiber_cancel(cancelled);
    settle(last_worker());
    settle(last_worker());
    sfiber_cond_signal(cond);
    expect_eq(sfiber_join(cancelled, NULL, sfiber_after_ms(2)), -ETIMEDOUT);
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    expect_eq(join(cancelled), -ECANCELED);
    expect_eq(join(next), 0);
}

static void *acquire(void *arg)
{
    (void)arg;
    return AS_POINTER(sfiber_sem_acquire(sem, SFIBER_NEVER));
}

static void *release(void *arg)
{
    expect_eq(sfiber_sem_release(sem), 0);
    return arg;
}

NEAR_AND_FAR_TEST(a_permit_goes_to_the_first_waiter_that_is_left)
{
    sfiber_task *cancelled = spawn_parked(acquire, NULL);
    sfiber_task *next = spawn_parked(acquire, NULL);
    pthread_t thread;

    sfiber_cancel(cancelled);
    expect_eq(join(cancelled), -ECANCELED);
    expect_eq(pthread_create(&thread, NULL, release, NULL), 0);
    expect_eq(join(next), 0);
    pthread_join(thread, NULL);
    expect_eq(sfiber_sem_acquire(sem, sfiber_after_ms(1)), -ETIMEDOUT);

    release(NULL);
    release(NULL);
    expect_eq(sfiber_sem_acquire(sem, SFIBER_NOW), 0);
    expect_eq(sfiber_sem_acquire(sem, SFIBER_NOW), 0);
    expect_eq(sfiber_sem_acquire(sem, SFIBER_NOW), -ETIMEDOUT);
}

static void *lock_and_end(void *arg)
{
    expect_eq(sfiber_mutex_lock(mutex, SFIBER_NOW), 0);
    return arg;
}

TASK_TEST(the_task_that_reuses_a_holders_memory_does_not_hold_its_mutex, 1)
{
    join(spawn_on(0, lock_and_end, NULL));
    join(spawn_on(0, misuse_the_mutex, NULL));
}

/* On one worker the cancelled waiter has not run by then. */
NEAR_AND_FAR_TEST(a_condition_variable_can_be_destroyed_straight_after_a_broadcast)
{
    sfiber_task *cancelled = spawn_parked(await_signal, NULL);
    sfiber_task *woken = spawn_parked(await_signal, NULL);

    sfiber_cancel(cancelled);
    sfiber_cond_broadcast(cond);
    sfiber_cond_destroy(cond);

    intptr_t result = join(cancelled);

    expect(result == -ECANCELED || result == 0);
    expect_eq(join(woken), 0);
}

void add_tests(TCase *tests)
{
    tcase_add_test(tests, lock_calls_refuse_bad_arguments_and_callers_outside_tasks);
    add_near_and_far(tests, a_mutex_knows_its_holder);
    add_near_and_far(tests, a_mutex_passes_in_order_and_skips_a_cancelled_waiter);
    tcase_add_test(tests, a_mutex_excludes_across_workers);
    add_near_and_far(tests, signal_wakes_the_longest_waiter_and_broadcast_the_rest);
    add_near_and_far(tests, a_failed_wait_retakes_the_mutex_and_uses_up_no_signal);
    add_near_and_far(tests, a_permit_goes_to_the_first_waiter_that_is_left);
    tcase_add_test(tests, the_task_that_reuses_a_holders_memory_does_not_hold_its_mutex);
    add_near_and_far(tests, a_condition_variable_can_be_destroyed_straight_after_a_broadcast);
}
