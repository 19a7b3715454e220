#include "stress/cast.h"

#include <pthread.h>

static void *act_as_guest(void *actor)
{
    add_to(this_round.unfinished, 1);
    SEEN("a task of another runtime took part");
    return act_as_task(actor);
}

static void *act_as_outsider(void *arg)
{
    struct part *part = arg;
    struct actor *self = &part->actor;
    sfiber_runtime *runtime = part->runtime;

    if (one_in(self, 4)) {
        int error = sfiber_run(NULL, act_as_guest, self, NULL);

        verify(self->starts ? error == 0 : is_shortage(error));
    }
    if (SEEN_IF(!self->starts, "a plain thread took part")) {
        self->starts++;
        self->role(self);
        self->ends++;
    }
    sfiber_chan_close(part->done);
    sfiber_runtime_release(runtime);
    return NULL;
}

/* To join the thread would hold up a worker. The audit sees that it ends. */
static void start_outsider(struct part *part)
{
    pthread_t thread;

    MAKE(sfiber_chan_create, &part->done, 0, 0);
    verify_eq(sfiber_runtime_acquire(&part->runtime), 0);
    while (fell_short(-pthread_create(&thread, NULL, act_as_outsider, part)))
        continue;
    verify_eq(pthread_detach(thread), 0);
}

void cast_add_on(struct cast *cast, role_fn *role, enum casting casting, int worker)
{
    verify(cast->count < MOST_ACTORS);

    struct part *part = &cast->parts[cast->count];
    sfiber_attr attr = task_attr(cast->lead, worker);

    *part = (struct part){.actor = new_actor(cast->lead, role, cast->scene), .casting = casting};
    part->actor.index = cast->count++;
    if (casting == OUTSIDER) {
        start_outsider(part);
    } else {
        add_to(this_round.unfinished, 1);
        MAKE(sfiber_spawn, &part->task, &attr, act_as_task, &part->actor);
    }
}

void cast_add(struct cast *cast, role_fn *role, enum casting casting)
{
    cast_add_on(cast, role, casting, ANY_WORKER);
}

enum casting any_task(struct actor *lead)
{
    return one_in(lead, 3) ? VICTIM : STEADY;
}

enum casting anyone(struct actor *lead)
{
    return one_in(lead, 8) ? OUTSIDER : any_task(lead);
}

sfiber_runtime *runtime_of_lead(struct actor *outsider)
{
    return ((struct part *)outsider)->runtime;
}

static void cancel_part(struct part *part)
{
    if (part->task) {
        atomic_store_explicit(&part->actor.may_be_cancelled, true, memory_order_relaxed);
        verify_eq(sfiber_cancel(part->task), 0);
    }
}

void cast_cancel(struct cast *cast)
{
    for (int i = 0; i < cast->count; i++)
        cancel_part(&cast->parts[i]);
}

static bool collect(struct actor *lead, struct part *part)
{
    if (part->task) {
        void *result = NULL;
        int error = PERSIST(lead, sfiber_join, part->task, &result);

        if (!succeeded(error))
            return false;
        verify(result == &part->actor);
        part->task = NULL;
    } else if (part->done) {
        int error = PERSIST(lead, sfiber_chan_recv, part->done, NULL);

        if (error == -ECANCELED)
            return false;
        verify_eq(error, -EPIPE);
        sfiber_chan_destroy(part->done);
        part->done = NULL;
    }
    verify_ended(&part->actor);
    return true;
}

void cast_cancel_victims(struct cast *cast)
{
    for (int i = 0; i < cast->count; i++) {
        if (cast->parts[i].casting == VICTIM) {
            dawdle(cast->lead);
            dawdle(cast->lead);
            cancel_part(&cast->parts[i]);
        }
    }
}

bool cast_try_to_finish(struct cast *cast)
{
    cast_cancel_victims(cast);
    for (int i = 0; i < cast->count; i++) {
        if (!collect(cast->lead, &cast->parts[i])) {
            cast_cancel(cast);
            return false;
        }
    }
    return true;
}

void cast_wait(struct cast *cast)
{
    sfiber_shield_begin();
    for (int i = 0; i < cast->count; i++)
        verify(collect(cast->lead, &cast->parts[i]));
    sfiber_shield_end();
}

void cast_finish(struct cast *cast)
{
    if (!cast_try_to_finish(cast))
        cast_wait(cast);
}
