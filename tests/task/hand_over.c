/* A busy task passes its work to a successor on a quieter worker. */
#include <string.h>

#include "policy/holding.h"
#include "sched/tasks.h"
#include "support/clock.h"

enum {
    CROWD = 4,
    PATIENT_SLICES = 500, /* many times what a hand-over takes */
};

static sfiber_key *key;
static sfiber_mutex *mutex;
static atomic_int destroyed;
static atomic_bool crowd_may_go, other_is_busy;
static atomic_int successors;
static int first_arg, second_arg;

/* The clock stands still but for this, so the load is the same on any machine. */
static void work_a_slice(void)
{
    clock_stands_at += MILLISECOND;
    sfiber_yield();
}

static void *crowd(void *arg)
{
    while (!crowd_may_go)
        work_a_slice();
    return arg;
}

static void count_destruction(void *value)
{
    (void)value;
    destroyed++;
}

/* Until this is let go, the second worker has the more tasks and is no less busy. */
static sfiber_task *send_new_tasks_to_the_first_worker(void)
{
    stop_the_clock();
    for (int i = 0; i < 3 * CROWD; i++)
        spawn_on(1, sleep_for_ever, NULL);

    sfiber_task *holder = hold_worker(1);

    other_is_busy = true;
    clock_stands_at += 10000 * MILLISECOND;
    for (int i = 0; i < CROWD; i++)
        sfiber_detach(spawn_on(0, crowd, NULL));
    return holder;
}

static void free_the_second_worker(sfiber_task *holder)
{
    settle(0);
    let_go(holder);
    settle(1);
    other_is_busy = false;
}

static bool work_until_relieved(void)
{
    for (int i = 0; i < PATIENT_SLICES; i += !other_is_busy) {
        work_a_slice();
        if (sfiber_hand_over(&second_arg))
            return true;
    }
    return false;
}

static int move_and_wait(void *arg)
{
    if (arg == &first_arg) {
        expect_eq(sfiber_worker_index(), 0);
        expect_eq(sfiber_key_set(key, &first_arg), 0);
        expect_eq(sfiber_mutex_lock(mutex, SFIBER_NEVER), 0);
        expect(work_until_relieved());
        sfiber_shield_begin();
        return -EIO;
    }
    crowd_may_go = true;
    expect(arg == &second_arg);
    expect_eq(sfiber_worker_index(), 1);
    expect(sfiber_key_get(key) == &first_arg);
    expect_eq(destroyed, 0);
    expect_eq(sfiber_mutex_unlock(mutex), 0);
    expect_eq(strcmp(sfiber_name(sfiber_self()), "mover"), 0);
    successors++;
    return sfiber_sleep_until(SFIBER_NEVER);
}

static void *move_and_wait_as_task(void *arg)
{
    return AS_POINTER(move_and_wait(arg));
}

static bool as_member;

TASK_TEST(the_successor_takes_the_place_of_the_task, (as_member = _i, 2))
{
    sfiber_attr attr = {.name = "mover", .stack_size = 100000};
    sfiber_task *holder = send_new_tasks_to_the_first_worker();
    sfiber_task *task = NULL;
    sfiber_group *group = NULL;

    expect_eq(sfiber_key_create(&key, count_destruction), 0);
    expect_eq(sfiber_mutex_create(&mutex), 0);
    expect_eq(sfiber_group_create(&group, NULL), 0);
    expect_eq(as_member ? sfiber_group_spawn(group, &attr, move_and_wait, &first_arg)
                        : sfiber_spawn(&task, &attr, move_and_wait_as_task, &first_arg),
              0);
    free_the_second_worker(holder);
    while (!successors)
        sfiber_yield();

    if (as_member) {
        expect_eq(sfiber_group_wait(group, SFIBER_NOW), -ETIMEDOUT);
        sfiber_group_cancel(group);
        expect_eq(sfiber_group_wait(group, SFIBER_NEVER), -ECANCELED);
    } else {
        expect_eq(sfiber_join(task, NULL, SFIBER_NOW), -ETIMEDOUT);
        sfiber_cancel(task);
        expect_eq(join(task), -ECANCELED);
    }
    expect_eq(successors, 1);
    expect_eq(destroyed, 1);
    sfiber_group_destroy(group);
    sfiber_mutex_destroy(mutex);
}

static void *try_to_move(void *arg)
{
    return AS_POINTER(arg == &second_arg || work_until_relieved());
}

static void *try_when_cancelled(void *arg)
{
    sfiber_cancel(sfiber_task_self());
    return try_to_move(arg);
}

static void *try_in_a_fiber(void *arg)
{
    sfiber *fiber;

    expect_eq(sfiber_create(&fiber, NULL, try_to_move, arg), 0);

    void *moved = sfiber_resume(fiber, NULL);

    sfiber_destroy(fiber);
    return moved;
}

static const struct {
    sfiber_fn *fn;
    sfiber_attr attr;
    bool moves;
} cases[] = {
    {try_to_move, {0}, true},
    {try_to_move, {.worker = SFIBER_ON_WORKER(0)}, false},
    {try_to_move, {.flags = SFIBER_MEASURE_STACK}, false},
    {try_when_cancelled, {0}, false},
    {try_in_a_fiber, {0}, false},
};
static int chosen;

TASK_TEST(only_a_task_that_is_free_to_go_is_relieved, (chosen = _i, 2))
{
    sfiber_task *holder = send_new_tasks_to_the_first_worker();
    sfiber_task *task;

    expect_eq(sfiber_spawn(&task, &cases[chosen].attr, cases[chosen].fn, NULL), 0);
    free_the_second_worker(holder);
    expect_eq(join(task), cases[chosen].moves);
    crowd_may_go = true;
}

static void try_in_destructor(void *value)
{
    (void)value;
    successors += work_until_relieved();
    destroyed++;
}

static int set_a_value(void *arg)
{
    return sfiber_key_set(key, arg);
}

static void *set_a_value_as_task(void *arg)
{
    return AS_POINTER(set_a_value(arg));
}

TASK_TEST(a_destructor_cannot_hand_over, (as_member = _i, 2))
{
    sfiber_task *holder = send_new_tasks_to_the_first_worker();
    sfiber_task *task = NULL;
    sfiber_group *group = NULL;

    expect_eq(sfiber_key_create(&key, try_in_destructor), 0);
    expect_eq(sfiber_group_create(&group, NULL), 0);
    expect_eq(as_member ? sfiber_group_spawn(group, NULL, set_a_value, &first_arg)
                        : sfiber_spawn(&task, NULL, set_a_value_as_task, &first_arg),
              0);
    free_the_second_worker(holder);
    expect_eq(as_member ? sfiber_group_wait(group, SFIBER_NEVER) : join(task), 0);
    crowd_may_go = true;
    expect_eq(destroyed, 1);
    expect_eq(successors, 0);
    sfiber_group_destroy(group);
}

/* It would only move to and fro. */
NEAR_AND_FAR_TEST(a_task_that_has_its_worker_to_itself_stays)
{
    stop_the_clock();
    expect_eq(join(spawn_anywhere(try_to_move, NULL)), false);
}

START_TEST(there_is_nothing_to_hand_over_outside_a_task)
{
    expect(!sfiber_hand_over(NULL));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_successor_takes_the_place_of_the_task, 0, 2);
    tcase_add_loop_test(tests, only_a_task_that_is_free_to_go_is_relieved, 0,
                        sizeof cases / sizeof cases[0]);
    tcase_add_loop_test(tests, a_destructor_cannot_hand_over, 0, 2);
    add_near_and_far(tests, a_task_that_has_its_worker_to_itself_stays);
    tcase_add_test(tests, there_is_nothing_to_hand_over_outside_a_task);
}
