/* The threads or tasks that make a script's calls, one at a time each, for a directing thread. */
#ifndef TESTS_IO_DIFFERENTIAL_CAST_H
#define TESTS_IO_DIFFERENTIAL_CAST_H

#include <pthread.h>
#include <stdatomic.h>

#include "io/differential/stage.h"

enum {
    ROLES = 4, /* a reader and a writer for each end */
    WORKERS = 2,
    PAYLOAD_SIZE = FLOOD + 2 * SMALL_MAX,
};

/* A call, and what came of it. */
struct cue {
    struct step step;
    int fd;
    const struct stage *stage;
    atomic_bool returned; /* releases the rest to the director */
    ssize_t result;       /* or a negative errno value */
    char details[64];     /* what else the call gave back */
    unsigned char *room;  /* FLOOD bytes to read into */
};

struct actor {
    const struct cast *cast;
    sfiber_chan *cues;
    pthread_t thread;
};

struct cast {
    const struct calls *calls;
    bool in_tasks;
    const unsigned char *payload; /* what is written, from the step's offset */
    int payload_fd;               /* a file that has the same */
    struct actor actors[ROLES * WORKERS];
    pthread_t runtime;
};

/* The caller has set the first four fields. */
void assemble_cast(struct cast *cast);
void dismiss_cast(struct cast *cast);

void give_cue(struct cast *cast, int role, struct cue *cue);

/* Returns once every other thread sleeps: each call has then returned, or is blocked. */
void let_settle(void);

#endif
