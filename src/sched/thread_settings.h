/* How the kernel schedules a thread and places its memory. A new thread inherits all of it. */
#ifndef SF_SCHED_THREAD_SETTINGS_H
#define SF_SCHED_THREAD_SETTINGS_H

#include <pthread.h>
#include <sched.h>
#include <stdbool.h>

/* What the kernel would not tell is the same in each reading, and so is never set. */
struct sf_thread_settings {
    cpu_set_t cpus[8]; /* for the most that Linux can have */
    long policy;
    struct sched_param priority;
    long favour; /* 20 less the nice value */
    long io_priority;
    long timer_slack;
    struct {
        unsigned long nodes[16];
        int mode;
    } memory;
};

/* Those of the calling thread. */
void sf_settings_read(struct sf_thread_settings *settings);

/* The same, less the priority that SCHED_RESET_ON_FORK keeps from a new thread. */
void sf_settings_read_heritable(struct sf_thread_settings *settings);

/* Reads again the part that can be changed from outside, as by taskset(1), from thread `tid`. */
void sf_settings_refresh(struct sf_thread_settings *settings, pid_t tid);

/* Whether a thread may need a privilege to get from `present` to `wanted`. */
bool sf_settings_need_privilege(const struct sf_thread_settings *present,
                                const struct sf_thread_settings *wanted);

/*
 * These change only what differs, since a sandbox may forbid the calls, and leave what they cannot
 * change. The first is for the calling thread. The second moves another to its CPUs.
 */
void sf_settings_apply(const struct sf_thread_settings *present,
                       const struct sf_thread_settings *wanted);
void sf_settings_move(pthread_t thread, const struct sf_thread_settings *present,
                      const struct sf_thread_settings *wanted);

#endif
