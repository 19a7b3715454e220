/* A library in front of libc that makes calls for memory fail, and counts what they hand out. */
#ifndef TESTS_STACK_FAULTS_H
#define TESTS_STACK_FAULTS_H

#include <stdbool.h>

enum call {
    CALL_MMAP,
    CALL_MADVISE,
    CALL_MPROTECT,
    CALL_MALLOC, /* And calloc(). */
    CALL_MUNMAP,
    CALLS,
};

struct faults {
    unsigned failing;  /* A bit for each call that may fail. */
    long successes;    /* How many of those succeed first. */
    bool lasting;      /* Whether all the later ones fail too, or just one. */
    long failures;     /* How many have failed. */
    long mapped_bytes; /* Mapped, less unmapped. */
    long blocks;       /* Allocated, less freed. */
};

/* For a program of one thread. */
extern struct faults faults;

#endif
