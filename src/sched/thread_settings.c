/* By raw calls, as libc lacks some of them and musl refuses others. */
#include "sched/thread_settings.h"

#include <limits.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    IO_PRIORITY_OF_THREAD = 1,
    FAVOUR_AT_NICE_0 = 20,
};

void sf_settings_refresh(struct sf_thread_settings *settings, pid_t tid)
{
    sched_getaffinity(tid, sizeof settings->cpus, settings->cpus);
    settings->policy = syscall(SYS_sched_getscheduler, tid);
    syscall(SYS_sched_getparam, tid, &settings->priority);
    settings->favour = syscall(SYS_getpriority, PRIO_PROCESS, tid);
    settings->io_priority = syscall(SYS_ioprio_get, IO_PRIORITY_OF_THREAD, tid);
}

void sf_settings_read(struct sf_thread_settings *settings)
{
    *settings = (struct sf_thread_settings){0};
    sf_settings_refresh(settings, 0);
    settings->timer_slack = prctl(PR_GET_TIMERSLACK, 0L, 0L, 0L, 0L);
    syscall(SYS_get_mempolicy, &settings->memory.mode, settings->memory.nodes,
            sizeof settings->memory.nodes * CHAR_BIT, NULL, 0L);
}

void sf_settings_read_heritable(struct sf_thread_settings *settings)
{
    sf_settings_read(settings);
    if (settings->policy < 0 || !(settings->policy & SCHED_RESET_ON_FORK))
        return;
    settings->policy &= ~SCHED_RESET_ON_FORK;

    bool is_real_time = settings->policy != SCHED_OTHER && settings->policy != SCHED_BATCH &&
                        settings->policy != SCHED_IDLE;

    if (is_real_time)
        settings->policy = SCHED_OTHER;
    if (is_real_time || settings->favour > FAVOUR_AT_NICE_0)
        settings->favour = FAVOUR_AT_NICE_0;
    settings->priority.sched_priority = 0;
}

static bool policies_differ(const struct sf_thread_settings *a, const struct sf_thread_settings *b)
{
    return a->policy != b->policy || a->priority.sched_priority != b->priority.sched_priority;
}

bool sf_settings_need_privilege(const struct sf_thread_settings *present,
                                const struct sf_thread_settings *wanted)
{
    return present->favour < wanted->favour || policies_differ(present, wanted);
}

void sf_settings_move(pthread_t thread, const struct sf_thread_settings *present,
                      const struct sf_thread_settings *wanted)
{
    if (!CPU_EQUAL_S(sizeof wanted->cpus, present->cpus, wanted->cpus))
        pthread_setaffinity_np(thread, sizeof wanted->cpus, wanted->cpus);
}

void sf_settings_apply(const struct sf_thread_settings *present,
                       const struct sf_thread_settings *wanted)
{
    sf_settings_move(pthread_self(), present, wanted);
    if (policies_differ(present, wanted))
        syscall(SYS_sched_setscheduler, 0, wanted->policy, &wanted->priority);
    if (present->favour != wanted->favour && wanted->favour > 0)
        setpriority(PRIO_PROCESS, 0, (int)(FAVOUR_AT_NICE_0 - wanted->favour));
    if (present->io_priority != wanted->io_priority)
        syscall(SYS_ioprio_set, IO_PRIORITY_OF_THREAD, 0, wanted->io_priority);
    if (present->timer_slack != wanted->timer_slack && wanted->timer_slack > 0)
        prctl(PR_SET_TIMERSLACK, wanted->timer_slack, 0L, 0L, 0L);
    if (present->memory.mode != wanted->memory.mode ||
        memcmp(present->memory.nodes, wanted->memory.nodes, sizeof wanted->memory.nodes) != 0)
        syscall(SYS_set_mempolicy, wanted->memory.mode, wanted->memory.nodes,
                sizeof wanted->memory.nodes * CHAR_BIT);
}
