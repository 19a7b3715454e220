/* The scheduler and channels. */
#include <stdint.h>

#include <sfiber.h>

#include "harness/harness.h"
#include "sfiber/rally.h"

static void run(unsigned workers, sfiber_fn *fn, long count)
{
    sfiber_run_attr attr = {.workers = workers, .stack_size = BENCH_STACK_SIZE};
    BENCH_CHECK(sfiber_run(&attr, fn, (void *)count, NULL));
}

/* A yield counts only if it let the other task run. */
static long turns;

static void *take_odd_turns(void *count)
{
    while (turns < (long)count) {
        turns += turns % 2;
        sfiber_yield();
    }
    return NULL;
}

static void *take_even_turns(void *count)
{
    BENCH_CHECK(sfiber_spawn(NULL, NULL, take_odd_turns, count));
    bench_start();
    while (turns < (long)count) {
        turns += 1 - turns % 2;
        sfiber_yield();
    }
    bench_stop("time", turns);
    return NULL;
}

static void yield(long count)
{
    run(1, take_even_turns, count);
}

static void *rally_with_last_worker(void *count)
{
    bench_rally("time", (long)count, SFIBER_NEVER);
    return NULL;
}

static void channel(long count)
{
    run(1, rally_with_last_worker, count);
}

static void channel_across_workers(long count)
{
    run(2, rally_with_last_worker, count);
}

static void *plus_one(void *number)
{
    return (void *)((uintptr_t)number + 1);
}

static void *spawn_and_join_each(void *count)
{
    void *number = NULL;
    bench_start();
    for (long i = 0; i < (long)count; i++) {
        sfiber_task *task;
        BENCH_CHECK(sfiber_spawn(&task, NULL, plus_one, number));
        BENCH_CHECK(sfiber_join(task, &number, SFIBER_NEVER));
    }
    bench_stop("time", (long)number);
    return NULL;
}

static void spawn_and_join(long count)
{
    run(1, spawn_and_join_each, count);
}

const struct bench_workload bench_workloads[] = {
    {"yield", yield},          {"channel", channel}, {"channel-across", channel_across_workers},
    {"spawn", spawn_and_join}, {NULL, NULL},
};
