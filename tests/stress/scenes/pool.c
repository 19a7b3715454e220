/* A call on the pool runs at most once, and exactly one party is left to free its argument. */
#include <stdlib.h>
#include <unistd.h>

#include "stress/scenes/scenes.h"

enum {
    MOST_CALLS = 6,
    LONGEST_CALL_US = 300,
};

struct job {
    unsigned microseconds;
    int runs;
};

static void *do_job(void *arg)
{
    struct job *job = arg;

    verify(!sfiber_task_self());
    if (job->microseconds)
        usleep(job->microseconds);
    verify_eq(++job->runs, 1);
    return &job->runs;
}

static void drop_job(struct job *job, const void *result)
{
    verify(result == (job->runs ? &job->runs : NULL));
    free(job);
    add_to(this_round.unfinished, -1);
}

static void abandon_job(void *job, void *result)
{
    SEEN_IF(result, "a call was abandoned as it ran");
    SEEN_IF(!result, "a call was abandoned before it ran");
    drop_job(job, result);
}

static void make_calls(struct actor *self)
{
    for (int left = below(self, MOST_CALLS); left >= 0; left--) {
        struct job *job = allocate(sizeof *job);
        sfiber_abandon_fn *abandon = one_in(self, 2) ? abandon_job : NULL;
        void *result = NULL;

        job->microseconds = one_in(self, 2) ? 0 : (unsigned)below(self, LONGEST_CALL_US);
        add_to(this_round.unfinished, 1);

        int error = WAIT(self, sfiber_call_blocking, do_job, job, &result, abandon);
        bool done = !is_transient(error) && succeeded(error);

        if (done || !abandon) {
            verify_eq(job->runs, done);
            drop_job(job, result);
        }
    }
}

void pool_scene(struct actor *lead)
{
    struct cast cast = {.lead = lead};

    for (int left = 1 + below(lead, 6); left > 0; left--)
        cast_add(&cast, make_calls, any_task(lead));
    cast_finish(&cast);
}
