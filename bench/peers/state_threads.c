/* The spawns and joins of sfiber/tasks.c. */
#include <errno.h>
#include <stdint.h>

#include <st.h>

#include "harness/harness.h"

static void *plus_one(void *number)
{
    return (void *)((uintptr_t)number + 1);
}

static void spawn_and_join(long count)
{
    if (st_init() != 0)
        bench_fail("st_init", -errno);
    void *number = NULL;
    bench_start();
    for (long i = 0; i < count; i++) {
        st_thread_t thread = st_thread_create(plus_one, number, 1, BENCH_STACK_SIZE);
        if (!thread || st_thread_join(thread, &number) != 0)
            bench_fail("spawn and join", -errno);
    }
    bench_stop("time", (long)number);
}

const struct bench_workload bench_workloads[] = {
    {"spawn", spawn_and_join},
    {NULL, NULL},
};
