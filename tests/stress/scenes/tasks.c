/* Cancels and shields, bursts of spawns, and hand-over. */
#include <stdlib.h>

#include "stress/scenes/scenes.h"

enum {
    LARGE_BURST = 700, /* enough for more than one slab, and for guards of the other kind */
    CROWD = 4,
    SLICE_US = 50,
    MOST_SLICES = 40,
};

struct siege {
    struct cast targets;
    sfiber_sem *relief;
};

/* Only its cancel can end the last wait, and that must not end the one before. */
static void hold_out(struct actor *self)
{
    struct siege *siege = self->scene;

    dawdle(self);
    if (one_in(self, 2)) {
        verify_eq(sfiber_shield_begin(), 0);
        verify_eq(PERSIST(self, sfiber_sem_acquire, siege->relief), 0);
        verify(!sfiber_cancelled());
        verify_eq(sfiber_shield_end(), 0);
        SEEN_IF(sfiber_cancelled(), "a shield held off a cancel");
    }
    verify_eq(sfiber_sleep_until(SFIBER_NEVER), -ECANCELED);
    verify_cancelled(self);
    verify_eq(sfiber_sem_acquire(siege->relief, SFIBER_NEVER), -ECANCELED);
}

static void cancel_and_relieve(struct actor *self)
{
    struct siege *siege = self->scene;

    dawdle(self);
    cast_cancel(&siege->targets);
    for (int i = 0; i < siege->targets.count; i++) {
        dawdle(self);
        verify_eq(sfiber_sem_release(siege->relief), 0);
    }
}

void cancel_scene(struct actor *lead)
{
    struct siege siege = {.targets = {.lead = lead, .scene = &siege}};
    struct cast cancellers = siege.targets;

    MAKE(sfiber_sem_create, &siege.relief, 0);
    for (int left = 1 + below(lead, 6); left > 0; left--)
        cast_add(&siege.targets, hold_out, STEADY);
    for (int left = 1 + below(lead, 2); left > 0; left--)
        cast_add(&cancellers, cancel_and_relieve, anyone(lead));
    cast_finish(&cancellers);
    cast_wait(&siege.targets);
    sfiber_sem_destroy(siege.relief);
}

struct errand {
    sfiber_task *task; /* unless it is detached */
    sfiber_chan *done;
    bool waits;
    int runs;
};

static void *run_errand(void *arg)
{
    struct errand *errand = arg;

    if (errand->waits)
        sfiber_yield();
    errand->runs++;
    add_to(this_round.unfinished, -1);
    sfiber_shield_begin();
    verify_eq(sfiber_chan_send(errand->done, NULL, SFIBER_NOW), 0);
    sfiber_shield_end();
    return arg;
}

/* `runtime` is NULL for the caller's own. A spawn that fails is not repeated, and must not run. */
static bool start_errand(struct actor *self, sfiber_runtime *runtime, struct errand *errand)
{
    sfiber_attr attr = task_attr(self, runtime ? 0 : ANY_WORKER);
    sfiber_task *task = NULL, **out = one_in(self, 3) ? NULL : &task;

    add_to(this_round.unfinished, 1);

    int error =
        runtime ? sfiber_submit(runtime, out, one_in(self, 4) ? &attr : NULL, run_errand, errand)
                : sfiber_spawn(out, &attr, run_errand, errand);

    if (error) {
        verify(is_shortage(error) || (error == -ESHUTDOWN && runtime && this_round.is_ending));
        add_to(this_round.unfinished, -1);
        errand->runs++;
        return false;
    }
    SEEN_IF(runtime, "a task was submitted from outside");
    if (task && one_in(self, 8))
        verify_eq(sfiber_cancel(task), 0);
    if (SEEN_IF(task && one_in(self, 2), "a task was detached"))
        verify_eq(sfiber_detach(task), 0);
    else
        errand->task = task;
    return true;
}

static void run_errands(struct actor *self, sfiber_runtime *runtime)
{
    int count = 1 + below(self, one_in(self, 16) ? LARGE_BURST : 40), started = 0;
    struct errand *errands = allocate((size_t)count * sizeof *errands);
    bool waits = one_in(self, 2);
    sfiber_chan *done;

    MAKE(sfiber_chan_create, &done, 0, (size_t)count);
    for (int i = 0; i < count; i++) {
        errands[i] = (struct errand){.done = done, .waits = waits};
        started += start_errand(self, runtime, &errands[i]);
    }
    sfiber_shield_begin();
    for (int i = 0; i < count; i++) {
        void *result = &errands[i];

        if (errands[i].task)
            verify_eq(PERSIST(self, sfiber_join, errands[i].task, &result), 0);
        verify(result == &errands[i]);
    }
    for (; started > 0; started--)
        verify_eq(PERSIST(self, sfiber_chan_recv, done, NULL), 0);
    sfiber_shield_end();
    for (int i = 0; i < count; i++)
        verify_eq(errands[i].runs, 1);
    sfiber_chan_destroy(done);
    free(errands);
}

static void spawn_errands(struct actor *self)
{
    run_errands(self, NULL);
}

static void submit_errands(struct actor *self)
{
    run_errands(self, runtime_of_lead(self));
}

void burst_scene(struct actor *lead)
{
    struct cast cast = {.lead = lead};

    for (int left = 1 + below(lead, 3); left > 0; left--) {
        enum casting casting = anyone(lead);

        cast_add(&cast, casting == OUTSIDER ? submit_errands : spawn_errands, casting);
    }
    cast_finish(&cast);
}

struct journey {
    sfiber_mutex *luggage; /* which goes along to each successor */
    bool has_luggage, leaves_cancelled;
    int slices;
    struct cast crowd;
    atomic_bool is_over; /* it has been promised a successor, or has given up */
};

static void work_a_slice(void)
{
    for (sfiber_time until = sfiber_after_ns(SLICE_US * MICROSECOND); sfiber_now() < until;)
        continue;
    sfiber_yield();
}

static void crowd_worker(struct actor *self)
{
    struct journey *journey = self->scene;

    for (int i = 0; i < MOST_SLICES && !journey->is_over && !sfiber_cancelled(); i++)
        work_a_slice();
}

/* Whether it is moved is the scheduler's choice, so it only makes its own worker a bad one. */
static void travel(struct actor *self)
{
    struct journey *journey = self->scene;

    verify(!journey->leaves_cancelled || sfiber_cancelled());
    if (!journey->has_luggage) {
        verify_eq(sfiber_mutex_lock_shielded(journey->luggage), 0);
        journey->has_luggage = true;
        journey->crowd = (struct cast){.lead = self, .scene = journey};
        for (int i = 0; i < CROWD; i++)
            cast_add_on(&journey->crowd, crowd_worker, STEADY, sfiber_worker_index());
    }
    while (journey->slices++ < MOST_SLICES && !journey->is_over && !sfiber_cancelled()) {
        work_a_slice();
        if (hand_over(self)) {
            journey->is_over = true;
            journey->leaves_cancelled = one_in(self, 2);
            if (journey->leaves_cancelled) {
                self->may_be_cancelled = true;
                verify_eq(sfiber_cancel(sfiber_task_self()), 0);
            }
            return;
        }
    }
    journey->is_over = true;
    verify_eq(sfiber_sleep_until(SFIBER_NEVER), -ECANCELED);
    verify_eq(sfiber_mutex_unlock(journey->luggage), 0);
    cast_wait(&journey->crowd);
}

void hand_over_scene(struct actor *lead)
{
    struct journey journey = {0};
    struct cast cast = {.lead = lead, .scene = &journey};

    MAKE(sfiber_mutex_create_with, &journey.luggage, 0);
    cast_add(&cast, travel, STEADY);
    /* A cancel that races with the move must reach the successor. */
    while (!journey.is_over && sfiber_sleep_until(soon(lead)) == 0)
        continue;
    cast_cancel(&cast);
    cast_wait(&cast);
    sfiber_mutex_destroy(journey.luggage);
}
