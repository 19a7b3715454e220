/*
 * Stands between the library and libc: makes calls fail or stall at random, and counts what the
 * process holds. None of it is instrumented, as libc is not.
 */
#ifndef TESTS_STRESS_FAULTS_FAULTS_H
#define TESTS_STRESS_FAULTS_FAULTS_H

#include <stdbool.h>
#include <stdint.h>

enum fault {
    FAULT_ALLOCATION,
    FAULT_MMAP,
    FAULT_MPROTECT,
    FAULT_MADVISE,
    FAULT_EPOLL_CREATE,
    FAULT_EPOLL_ADD,
    FAULT_EPOLL_WAIT,
    FAULT_THREAD_START,
    FAULT_EARLY_SIGNAL, /* SIGUSR1, before a new thread's first step */
    FAULT_STALL,        /* just before a send, as if the thread were preempted */
    FAULT_KINDS
};

void faults_seed(uint64_t seed);

/* About one call in `period` will meet the fault; none if that is 0. */
void faults_set_period(enum fault fault, unsigned period);

/* Whether the present call meets it. Safe in a signal handler. */
bool fault_strikes(enum fault fault);

long faults_struck(enum fault fault);

long blocks_in_use(void);
long bytes_mapped(void);

/* Whether the caller is inside libc's pthread_create(). */
bool is_starting_a_thread(void);

#endif
