/*
 * Some calls have no flag that keeps them from blocking, and O_NONBLOCK would show to every thread
 * and process that has the descriptor. They are made once poll() says ready, under a claim that
 * keeps other tasks from taking what it saw.
 */
#ifndef SF_HOOKS_CLAIM_H
#define SF_HOOKS_CLAIM_H

#include <stdbool.h>
#include <sys/types.h>

#include "base/list.h"
#include "sfiber/clock.h"

struct sf_claim {
    struct sf_list node;
    ino_t inode;
    short event;
    uint64_t owner; /* of the caller's number: see sf_check_owner() */
    int duplicate;  /* see sf_claim_duplicate(); 0 for none */
};

/* Returns whether the claim is the caller's. */
bool sf_claim_try(struct sf_claim *claim);

/* Waits until `fd` has the event and the claim is the caller's. Returns 0 or -errno. */
int sf_claim_when_ready(struct sf_claim *claim, int fd, sfiber_time deadline);

/*
 * Gives the claim its own number for `fd`, which the release closes and no child inherits. The
 * lowest free number stays free. Returns 0 or -errno.
 */
int sf_claim_duplicate(struct sf_claim *claim, int fd);

void sf_claim_release(struct sf_claim *claim);

#endif
