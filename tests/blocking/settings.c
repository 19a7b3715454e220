/* What a task does to its worker's thread does not spread to the threads of the pool. */
#include <glob.h>
#include <linux/ioprio.h>
#include <linux/mempolicy.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "io/helpers.h"

enum {
    NOBODY = 65534
};

struct settings {
    int cpus, nice, policy, io_priority, timer_slack, memory_policy, no_new_privs;
};

static void *read_settings(void *out)
{
    struct settings *settings = out;
    cpu_set_t cpus;
    ck_assert_int_eq(sched_getaffinity(0, sizeof cpus, &cpus), 0);
    *settings = (struct settings){
        .cpus = CPU_COUNT(&cpus),
        .nice = getpriority(PRIO_PROCESS, 0),
        .policy = sched_getscheduler(0),
        .io_priority = (int)syscall(SYS_ioprio_get, IOPRIO_WHO_PROCESS, 0),
        .timer_slack = prctl(PR_GET_TIMERSLACK, 0L, 0L, 0L, 0L),
        .no_new_privs = prctl(PR_GET_NO_NEW_PRIVS, 0L, 0L, 0L, 0L),
    };
    syscall(SYS_get_mempolicy, &settings->memory_policy, NULL, 0L, NULL, 0L);
    return NULL;
}

static struct settings settings_of_pool(void)
{
    struct settings settings;
    ck_assert_int_eq(sfiber_call_blocking(read_settings, &settings, NULL, NULL, SFIBER_NEVER), 0);
    return settings;
}

static void pin(pid_t thread)
{
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    ck_assert_int_eq(sched_setaffinity(thread, sizeof cpus, &cpus), 0);
}

/* Not every kernel or emulator has the last three. */
static void change_what_can_be_changed_back(void)
{
    pin(0);
    ck_assert_int_eq(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}), 0);
    syscall(SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0, IOPRIO_PRIO_VALUE(IOPRIO_CLASS_IDLE, 0));
    prctl(PR_SET_TIMERSLACK, 777777L, 0L, 0L, 0L);
    syscall(SYS_set_mempolicy, MPOL_LOCAL, NULL, 0L);
}

static void give_priority_up(void)
{
    ck_assert_int_eq(setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + 1), 0);
}

static void drop_privileges(void)
{
    ck_assert_int_eq(setrlimit(RLIMIT_NICE, &(struct rlimit){0, 0}), 0);
    if (getuid() == 0)
        ck_assert_int_eq(setuid(NOBODY), 0);
}

static void assert_pool_has(const struct settings *expected)
{
    struct settings found = settings_of_pool();
    ck_assert_int_eq(found.cpus, expected->cpus);
    ck_assert_int_eq(found.nice, expected->nice);
    ck_assert_int_eq(found.policy, expected->policy);
    ck_assert_int_eq(found.io_priority, expected->io_priority);
    ck_assert_int_eq(found.timer_slack, expected->timer_slack);
    ck_assert_int_eq(found.memory_policy, expected->memory_policy);
}

TASK_TEST(the_pool_has_the_settings_that_the_runtime_began_with, .workers = 1 + _i)
{
    struct settings first;
    read_settings(&first);
    change_what_can_be_changed_back();
    assert_pool_has(&first);
}

TASK_TEST(so_it_has_if_the_worker_cannot_get_its_priority_back, .workers = 2)
{
    struct settings first, other_worker;
    read_settings(&first);
    if (variant)
        drop_privileges();
    change_what_can_be_changed_back();
    give_priority_up();
    assert_pool_has(&first);
    finish(start_on(1, read_settings, &other_worker));
    ck_assert_mem_eq(&other_worker, &first, sizeof first);
}

TASK_TEST(the_pool_stays_in_the_sandbox_of_its_worker, .workers = 1 + _i)
{
    drop_privileges();
    give_priority_up();
    ck_assert_int_eq(prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L), 0);
    ck_assert_int_eq(settings_of_pool().no_new_privs, 1);
}

static void *compare_pool_with(void *expected)
{
    assert_pool_has(expected);
    return NULL;
}

/* Without the right to a real-time policy, only the flag itself shows. */
START_TEST(the_pool_gets_no_priority_that_a_new_thread_would_lose)
{
    struct settings of_new_thread;
    pthread_t thread;
    if (sched_setscheduler(0, SCHED_RR | SCHED_RESET_ON_FORK, &(struct sched_param){1}) < 0)
        ck_assert_int_eq(
            sched_setscheduler(0, SCHED_BATCH | SCHED_RESET_ON_FORK, &(struct sched_param){0}), 0);
    ck_assert_int_eq(pthread_create(&thread, NULL, read_settings, &of_new_thread), 0);
    ck_assert_int_eq(pthread_join(thread, NULL), 0);
    ck_assert_int_eq(sfiber_run(NULL, compare_pool_with, &of_new_thread, NULL), 0);
}
END_TEST

/* As `taskset --all-tasks` does. */
TASK_TEST(a_change_to_every_thread_reaches_later_ones, .workers = 2)
{
    glob_t threads;
    ck_assert_int_eq(glob("/proc/self/task/*", 0, NULL, &threads), 0);
    for (size_t i = 0; i < threads.gl_pathc; i++)
        pin((pid_t)strtol(strrchr(threads.gl_pathv[i], '/') + 1, NULL, 10));
    globfree(&threads);
    ck_assert_int_eq(settings_of_pool().cpus, 1);
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_pool_has_the_settings_that_the_runtime_began_with, 0, 2);
    add_loop_test_unless(tests, so_it_has_if_the_worker_cannot_get_its_priority_back, 2,
                         prctl(PR_GET_NO_NEW_PRIVS, 0L, 0L, 0L, 0L) != 0,
                         "with no_new_privs, a worker may be in a sandbox of its own");
    tcase_add_loop_test(tests, the_pool_stays_in_the_sandbox_of_its_worker, 0, 2);
    tcase_add_test(tests, the_pool_gets_no_priority_that_a_new_thread_would_lose);
    tcase_add_test(tests, a_change_to_every_thread_reaches_later_ones);
}
