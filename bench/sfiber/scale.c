/* Very many fibers, and very many tasks with a timer each: time, memory, and where the limit is. */
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <sfiber.h>

#include "harness/harness.h"
#include "sfiber/rally.h"

#define LAPS 3
#define HOUR (INT64_C(3600) * 1000 * 1000 * 1000)

static const sfiber_attr usual = {.stack_size = BENCH_STACK_SIZE};

static FILE *open_or_fail(const char *path)
{
    FILE *file = fopen(path, "re");
    if (!file)
        bench_fail(path, -errno);
    return file;
}

/* Bytes that are resident or in page tables. */
static long memory_in_use(void)
{
    FILE *status = open_or_fail("/proc/self/status");
    long kibibytes = 0;
    char line[256];
    while (fgets(line, sizeof(line), status)) {
        if (strncmp(line, "VmRSS:", 6) == 0 || strncmp(line, "VmPTE:", 6) == 0)
            kibibytes += strtol(line + 6, NULL, 10);
    }
    fclose(status);
    return kibibytes * 1024;
}

static long count_mappings(void)
{
    FILE *maps = open_or_fail("/proc/self/maps");
    long lines = 0;
    for (int c; (c = getc(maps)) != EOF;)
        lines += c == '\n';
    fclose(maps);
    return lines;
}

/* The kernel reads a path from there, which fails without a signal. */
static bool faults(const char *address)
{
    return syscall(SYS_faccessat, -1, address, F_OK) != 0 && errno == EFAULT;
}

static bool is_guarded(const sfiber *fiber)
{
    sfiber_bounds bounds;
    BENCH_CHECK(sfiber_stack_bounds(fiber, &bounds));
    return !faults(bounds.low) && faults((char *)bounds.low - 1) &&
           (!bounds.unsafe_low || faults((char *)bounds.unsafe_low - 1));
}

static long steps;

/* Its variable's address escapes, so that a hardened fiber touches its unsafe stack too. */
static void *step_each_lap(void *laps)
{
    for (long lap = 0; lap < (long)laps; lap++) {
        steps++;
        sfiber_suspend(&lap);
    }
    steps++;
    return NULL;
}

static void resume_all(const char *name, sfiber **fibers, long count, int laps)
{
    steps = 0;
    bench_start();
    for (int lap = 0; lap < laps; lap++) {
        for (long i = 0; i < count; i++)
            sfiber_resume(fibers[i], NULL);
    }
    bench_stop(name, steps);
}

static void many_fibers(long count)
{
    sfiber **fibers = bench_allocate(count, sizeof(sfiber *));
    long baseline = memory_in_use();

    bench_start();
    for (long i = 0; i < count; i++) {
        BENCH_CHECK(sfiber_create(&fibers[i], &usual, step_each_lap, (void *)LAPS));
        sfiber_resume(fibers[i], NULL);
    }
    bench_stop("create", steps);
    bench_report("memory", memory_in_use() - baseline, count);
    bench_report("mappings", count_mappings(), 1);
    resume_all("resume", fibers, count, LAPS);

    long done = 0;
    bench_start();
    for (long i = 0; i < count; i++) {
        done += sfiber_done(fibers[i]);
        BENCH_CHECK(sfiber_destroy(fibers[i]));
    }
    bench_stop("destroy", done);
    bench_report("kept", memory_in_use() - baseline, 1);
    sfiber_trim();
    bench_report("kept-after-trim", memory_in_use() - baseline, 1);
    free(fibers);
}

/* Makes fibers until that fails or there are `most`, then tries the guards of each. */
static void find_limit(long most)
{
    sfiber **fibers = bench_allocate(most, sizeof(sfiber *));
    long made = 0, guarded = 0;
    for (; made < most; made++) {
        int result = sfiber_create(&fibers[made], &usual, step_each_lap, (void *)1);
        if (result == -ENOMEM)
            break;
        BENCH_CHECK(result);
        sfiber_resume(fibers[made], NULL);
    }
    for (long i = 0; i < made; i++)
        guarded += is_guarded(fibers[i]);
    if (made > 0) {
        /* Printing may need a mapping. */
        BENCH_CHECK(sfiber_destroy(fibers[0]));
        sfiber_trim();
    }
    bench_report("made", made, 1);
    bench_report("guarded", guarded, 1);
    bench_report("light-guards", !!(sfiber_features() & SFIBER_HAS_MADVISE_GUARDS), 1);
    free(fibers);
}

/* Tasks wait at each gate until it is closed. The last to reach a stage tells the first task. */
static struct {
    long count;
    long arrived;
    sfiber_sem *all_arrived;
    sfiber_chan *gates[2];
    sfiber_time far_away;
} crowd;

static void arrive(void)
{
    if (++crowd.arrived == crowd.count)
        BENCH_CHECK(sfiber_sem_release(crowd.all_arrived));
}

static void time_stage(const char *name)
{
    BENCH_CHECK(sfiber_sem_acquire(crowd.all_arrived, SFIBER_NEVER));
    bench_stop(name, crowd.arrived);
    crowd.arrived = 0;
}

static void wait_at(sfiber_chan *gate, sfiber_time deadline)
{
    char nothing;
    arrive();
    int result = sfiber_chan_recv(gate, &nothing, deadline);
    if (result != -EPIPE)
        bench_fail("waiting at a gate", result);
}

/* Up to `span`, in no order. */
static int64_t scatter(long index, int64_t span)
{
    const uint64_t golden_ratio = 0x9e3779b97f4a7c15;
    return (int64_t)(((uint64_t)index * golden_ratio >> 16) % (uint64_t)span);
}

static void *crowd_member(void *index)
{
    wait_at(crowd.gates[0], crowd.far_away + scatter((long)index, HOUR));
    /* Long enough that the last is asleep before the first wakes. */
    int64_t span = crowd.count * 500;
    BENCH_CHECK(sfiber_sleep_until(sfiber_after_ns(span + scatter((long)index, span / 4))));
    wait_at(crowd.gates[1], SFIBER_NEVER);
    arrive();
    return NULL;
}

static void *lead_crowd(void *arg)
{
    long baseline = memory_in_use();
    crowd.far_away = sfiber_after_ns(HOUR);

    bench_start();
    for (long i = 0; i < crowd.count; i++)
        BENCH_CHECK(sfiber_spawn(NULL, &usual, crowd_member, (void *)i));
    time_stage("spawn");
    bench_report("memory", memory_in_use() - baseline, crowd.count);

    bench_rally("hand-off", 200000, sfiber_after_ns(HOUR * 3 / 2));

    bench_start();
    sfiber_chan_close(crowd.gates[0]);
    time_stage("sleep");

    bench_start();
    sfiber_chan_close(crowd.gates[1]);
    time_stage("end");

    /* The runtime gives memory back once it has been calm for a second. */
    BENCH_CHECK(sfiber_sleep_until(sfiber_after_ms(1200)));
    bench_report("kept", memory_in_use() - baseline, 1);
    return arg;
}

static void many_timers(long count)
{
    crowd.count = count;
    BENCH_CHECK(sfiber_sem_create(&crowd.all_arrived, 0));
    BENCH_CHECK(sfiber_chan_create(&crowd.gates[0], 1, 0));
    BENCH_CHECK(sfiber_chan_create(&crowd.gates[1], 1, 0));
    BENCH_CHECK(sfiber_run(NULL, lead_crowd, NULL, NULL));
}

const struct bench_workload bench_workloads[] = {
    {"fibers", many_fibers},
    {"timers", many_timers},
    {"limit", find_limit},
    {NULL, NULL},
};
