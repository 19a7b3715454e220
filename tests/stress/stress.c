/*
 * Everything at once, through the public API, while calls fail and signals arrive. After each round
 * the process must hold exactly what it held before. docs/building.md has the method and the
 * settings.
 */
#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "sched/process.h"
#include "stress/actor.h"
#include "stress/faults/faults.h"
#include "stress/scenes/scenes.h"
#include "stress/signals.h"
#include "support/test.h"
#include "task/setting.h"

enum {
    USUAL_SECONDS = 2,
    USUAL_PATIENCE = 100, /* seconds for one round, which takes a fraction of one */
    OVERTIME = 4,         /* times that, to meet the rarest event on the slowest machine */
};

/* Shared with Check's own process, which outlives a crash. */
static struct progress {
    _Atomic uint64_t seed;
    atomic_long rounds;
    atomic_bool is_auditing;
    atomic_bool has_passed;
} *progress;

struct holdings {
    long blocks, mapped_bytes, descriptors;
};

static int patience(void)
{
    return (int)setting("SFIBER_STRESS_PATIENCE", USUAL_PATIENCE);
}

/* It counts its own naps, so a process that was stopped for a while is not taken for stuck. */
static void *watch_for_hangs(void *arg)
{
    sigset_t all;
    long rounds = 0;

    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    for (int seconds = 0; seconds < patience(); seconds++) {
        sleep(1);
        if (rounds != progress->rounds) {
            rounds = progress->rounds;
            seconds = -1;
        }
    }
    fail_test(progress->is_auditing ? "a thread outlived its round" : "the round is stuck");
    return arg;
}

static long count_threads(void)
{
    struct stat folder;

    verify_eq(stat("/proc/self/task", &folder), 0);
    return (long)folder.st_nlink - 2;
}

static void await_thread_count(long count)
{
    while (count_threads() > count)
        usleep(200);
}

static struct holdings take_stock(long threads)
{
    sfiber_stats stats;
    pthread_t sweeper;

    progress->is_auditing = true;
    await_thread_count(threads);
    /* A hardened thread's extra stacks are freed by a later thread, so this leaves just its own. */
    verify_eq(pthread_create(&sweeper, NULL, identity, NULL), 0);
    verify_eq(pthread_join(sweeper, NULL), 0);
    await_thread_count(threads);
    progress->is_auditing = false;

    verify_eq(sfiber_get_stats(&stats), 0);
    verify_eq(stats.workers, 0);
    verify_eq(stats.tasks, 0);
    verify_eq(stats.stacks, 0);
    return (struct holdings){blocks_in_use(), bytes_mapped(), open_descriptors()};
}

static void audit(const struct holdings *before, long threads)
{
    struct holdings after = take_stock(threads);

    verify_eq(after.blocks - before->blocks, 0);
    verify_eq(after.mapped_bytes - before->mapped_bytes, 0);
    verify_eq(after.descriptors - before->descriptors, 0);
}

static void count_faults(void)
{
    struct event *events[FAULT_KINDS] = {
        [FAULT_ALLOCATION] = EVENT("an allocation failed"),
        [FAULT_MMAP] = EVENT("mmap failed"),
        [FAULT_MPROTECT] = EVENT("mprotect failed"),
        [FAULT_MADVISE] = EVENT("madvise failed"),
        [FAULT_EPOLL_CREATE] = EVENT("epoll_create1 failed"),
        [FAULT_EPOLL_ADD] = EVENT("epoll_ctl failed"),
        [FAULT_EPOLL_WAIT] = EVENT("epoll_wait failed"),
        [FAULT_THREAD_START] = EVENT("pthread_create failed"),
        [FAULT_EARLY_SIGNAL] = EVENT("a signal came before a thread's first step"),
        [FAULT_STALL] = EVENT("a send stalled"),
    };

    for (int fault = 0; fault < FAULT_KINDS; fault++)
        events[fault]->count = faults_struck(fault);
}

START_TEST(nothing_is_lost_doubled_leaked_or_left_waiting)
{
    uint64_t first_seed = setting("SFIBER_STRESS_SEED", 1);
    bool repeats = setting("SFIBER_STRESS_REPEAT", 0);
    int64_t seconds = (int64_t)setting("SFIBER_STRESS_SECONDS", USUAL_SECONDS);
    sfiber_time end = sfiber_after_ms(seconds * 1000);
    sfiber_time last_chance = sfiber_after_ms((seconds + OVERTIME * patience()) * 1000);
    pthread_t watchdog;

    progress->seed = first_seed;
    verify_eq(pthread_create(&watchdog, NULL, watch_for_hangs, NULL), 0);
    verify_eq(pthread_detach(watchdog), 0);
    start_signals();
    prepare_files();

    /* The library keeps a few things for good once it has been used. */
    long threads = count_threads();
    play_round(first_seed, true);
    struct holdings before = take_stock(threads);

    do {
        if (sfiber_now() > last_chance) {
            print_events();
            fail_test("this never happened: %s", missing_event());
        }
        progress->seed = first_seed + (repeats ? 0 : (uint64_t)progress->rounds);
        play_round(progress->seed, false);
        audit(&before, threads);
        count_faults();
        progress->rounds++;
    } while (sfiber_now() < end || (!repeats && missing_event()));

    progress->has_passed = true;
    print_events();
    printf("%ld rounds from seed %ju\n", (long)progress->rounds, (uintmax_t)first_seed);
    fflush(stdout);
}
END_TEST

static void share_progress(void)
{
    progress =
        mmap(NULL, sizeof *progress, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    verify(progress != MAP_FAILED);
}

static void tell_seed_of_failure(void)
{
    if (!progress->has_passed)
        fprintf(stderr,
                "That was after %ld rounds. To repeat it: SFIBER_STRESS_SEED=%ju "
                "SFIBER_STRESS_REPEAT=1\n",
                (long)progress->rounds, (uintmax_t)progress->seed);
}

void add_tests(TCase *tests)
{
    tcase_set_timeout(tests, 0); /* watch_for_hangs() says more */
    tcase_add_unchecked_fixture(tests, SFIBER_CALLBACK(share_progress),
                                SFIBER_CALLBACK(tell_seed_of_failure));
    tcase_add_test(tests, nothing_is_lost_doubled_leaked_or_left_waiting);
}
