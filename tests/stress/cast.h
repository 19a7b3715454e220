/*
 * The actors that a scene's lead starts and collects. The steady ones have to finish by themselves,
 * whatever becomes of the victims. They are cancelled only if the lead is.
 */
#ifndef TESTS_STRESS_CAST_H
#define TESTS_STRESS_CAST_H

#include "stress/actor.h"

enum {
    MOST_ACTORS = 12
};

enum casting {
    STEADY,
    VICTIM,   /* a task that is cancelled at some moment */
    OUTSIDER, /* a plain thread, or a task of another runtime: no cancel reaches it */
};

struct part {
    struct actor actor;
    enum casting casting;
    sfiber_task *task;       /* until it is joined */
    sfiber_chan *done;       /* closed by an outsider as it ends */
    sfiber_runtime *runtime; /* an outsider's reference to the lead's */
};

/* Set the first two fields, and leave the rest zero. */
struct cast {
    struct actor *lead;
    void *scene;
    int count;
    struct part parts[MOST_ACTORS];
};

void cast_add(struct cast *cast, role_fn *role, enum casting casting);
void cast_add_on(struct cast *cast, role_fn *role, enum casting casting, int worker);

/* STEADY or VICTIM, at random. */
enum casting any_task(struct actor *lead);

/* The same, or now and then OUTSIDER. */
enum casting anyone(struct actor *lead);

/* Cancels the victims, and waits for all. If the lead is cancelled, it cancels all and fails. */
bool cast_try_to_finish(struct cast *cast);

void cast_cancel(struct cast *cast);
void cast_cancel_victims(struct cast *cast);

/* Waits for all, behind a shield. */
void cast_wait(struct cast *cast);

/* cast_try_to_finish(), and then cast_wait(). */
void cast_finish(struct cast *cast);

/* For an outsider: the runtime of its lead. */
sfiber_runtime *runtime_of_lead(struct actor *outsider);

#endif
