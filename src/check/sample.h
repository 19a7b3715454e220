/*
 * Takes the backtrace of a worker's thread from outside, without cutting any call of its short.
 *
 * A blocked thread is left alone: /proc gives its stack pointer. A computing one gets SIGURG from a
 * timer of its own CPU time, which the kernel raises only as the thread goes back to user code.
 */
#ifndef SF_CHECK_SAMPLE_H
#define SF_CHECK_SAMPLE_H

#include "sched/worker.h"

/* One unbroken run of a task on its worker. */
struct sf_turn {
    sfiber_task *task; /* NULL while the worker runs its own loop */
    uint64_t number;
};

struct sf_turn sf_turn_of(struct sf_worker *worker);
bool sf_turn_goes_on(struct sf_worker *worker, struct sf_turn turn);

struct sf_frames {
    size_t count;
    void *addresses[32];
};

enum sf_sample_kind {
    SF_SAMPLE_MISSED, /* the turn ended first */
    SF_SAMPLE_COMPUTING,
    SF_SAMPLE_BLOCKED,
    SF_SAMPLE_GUESSED, /* from the stack alone, since the registers could not be had */
};

struct sf_system_call {
    long number; /* or -1 */
    uintptr_t arguments[6];
};

struct sf_sample {
    enum sf_sample_kind kind;
    struct sf_system_call system_call; /* in which it is blocked */
    struct sf_hooked_task hooks;
    union sf_hold_counts hold_counts;
    char name[SFIBER_NAME_MAX];
    struct sf_frames frames;
};

struct sf_sampler {
    bool may_signal;
    struct sf_worker *_Atomic asked; /* whose handler is to answer, which clears this first */
    _Atomic bool answered;           /* hands over the rest */
    struct sf_frames from_handler;
    uint64_t turn_in_handler;
};

/* On the thread whose signal mask the workers will have. */
void sf_sampler_init(struct sf_sampler *sampler);

/* `sampler` is that of the worker's runtime. */
struct sf_sample sf_sampler_take(struct sf_sampler *sampler, struct sf_worker *worker,
                                 struct sf_turn turn);

#endif
