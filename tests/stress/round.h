/* A round is one runtime, from sfiber_run() to its return. Its seed decides all of its plan. */
#ifndef TESTS_STRESS_ROUND_H
#define TESTS_STRESS_ROUND_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include <sfiber.h>

struct round {
    bool has_shortages;     /* a call may fail for lack of memory, watches or threads */
    atomic_bool is_ending;  /* the first task returns with work in flight */
    sfiber_key *key;        /* under which each task keeps its actor */
    atomic_long unfinished; /* tasks, task-local values and calls on the pool */
};

extern struct round this_round;

/* A calm one has no faults and no signals. */
void play_round(uint64_t seed, bool calm);

#endif
