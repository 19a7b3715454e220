/* Which worker gets a new task, and when another takes it away. */
#include <stdatomic.h>
#include <unistd.h>

#include "sched/tasks.h"
#include "support/clock.h"

enum {
    WORKERS = 4,
    SEVERAL_LOOKS_US = 50000, /* an idle worker looks for overdue tasks every 10 ms */
};

static atomic_int started;
static atomic_int started_on[WORKERS];

static void *count_start(void *arg)
{
    started_on[sfiber_worker_index()]++;
    started++;
    return arg;
}

static void *start_and_stay(void *arg)
{
    return sleep_for_ever(count_start(arg));
}

static void spawn_many(int count, sfiber_fn *fn, void *arg)
{
    for (int i = 0; i < count; i++)
        expect_eq(sfiber_spawn(NULL, NULL, fn, arg), 0);
}

static void yield_until_started(int count)
{
    while (started < count) {
        sfiber_yield();
        usleep(100);
    }
}

static void hold_worker_until_started(int count)
{
    while (started < count)
        usleep(100);
}

/* Between the fullest worker and the emptiest. The test itself is a task of the first. */
static int unevenness(void)
{
    int least = started_on[0] + 1;
    int most = least;

    for (int i = 1; i < WORKERS; i++) {
        least = started_on[i] < least ? started_on[i] : least;
        most = started_on[i] > most ? started_on[i] : most;
    }
    return most - least;
}

/* While the clock stands still no task becomes overdue, however slow the machine is. */
TASK_TEST(long_lived_tasks_spread_evenly_one_by_one_and_in_bursts, WORKERS)
{
    int spawned = 0;

    stop_the_clock();
    for (int burst = 1; burst <= 100; burst *= 10) {
        for (int i = 0; i < 100 / burst; i++) {
            spawn_many(burst, start_and_stay, NULL);
            spawned += burst;
            yield_until_started(spawned);
            expect(unevenness() <= 1);
        }
    }
    clock_stands_at = 0;
}

/* The others get so many that every new task comes here, and stealing evens nothing. */
static void fill_the_other_workers(void)
{
    for (int i = 0; i < 30 * (WORKERS - 1); i++)
        spawn_on(1 + i % (WORKERS - 1), start_and_stay, NULL);
    hold_worker_until_started(30 * (WORKERS - 1));
    started = 0;
    usleep(SEVERAL_LOOKS_US); /* so that they stop looking, and must be woken */
}

TASK_TEST(idle_workers_take_the_tasks_of_a_stuck_one_when_they_are_overdue, WORKERS)
{
    fill_the_other_workers();
    stop_the_clock();
    spawn_many(20, count_start, NULL);
    clock_stands_at += 10 * MILLISECOND - 1;
    usleep(SEVERAL_LOOKS_US);
    expect_eq(started, 0);

    clock_stands_at += 1;
    hold_worker_until_started(20);
    clock_stands_at = 0;
}

static void *start_and_hold(void *count)
{
    started++;
    hold_worker_until_started((int)AS_NUMBER(count));
    return NULL;
}

TASK_TEST(tasks_that_hold_their_workers_all_get_one, WORKERS)
{
    fill_the_other_workers();
    spawn_many(WORKERS - 1, start_and_hold, AS_POINTER(WORKERS));
    start_and_hold(AS_POINTER(WORKERS));
}

TASK_TEST(a_task_for_a_named_worker_is_not_stolen, WORKERS)
{
    sfiber_task *task = spawn_on(0, count_start, NULL);

    usleep(SEVERAL_LOOKS_US);
    expect_eq(started, 0);
    join(task);
}

void add_tests(TCase *tests)
{
    tcase_add_test(tests, long_lived_tasks_spread_evenly_one_by_one_and_in_bursts);
    tcase_add_test(tests, idle_workers_take_the_tasks_of_a_stuck_one_when_they_are_overdue);
    tcase_add_test(tests, tasks_that_hold_their_workers_all_get_one);
    tcase_add_test(tests, a_task_for_a_named_worker_is_not_stolen);
}
