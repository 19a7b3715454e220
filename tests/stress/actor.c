#include "stress/actor.h"

#include <sched.h>
#include <stdlib.h>

#include "stress/signals.h"

enum {
    LONGEST_WAIT_US = 300,
    STACK_SIZES = 6, /* more than a runtime keeps reserves for */
};

struct actor new_actor(struct actor *parent, role_fn *role, void *scene)
{
    struct actor actor = {.random = draw(&parent->random),
                          .name = parent->name,
                          .role = role,
                          .scene = scene,
                          .depth = parent->depth};

    actor.is_patient = one_in(&actor, 3);
    return actor;
}

sfiber_attr task_attr(struct actor *spawner, int worker)
{
    sfiber_attr attr = {.name = spawner->name};
    int workers = sfiber_worker_count();

    if (worker == ANY_WORKER && workers > 0 && one_in(spawner, 4))
        worker = below(spawner, workers);
    if (worker != ANY_WORKER)
        attr.worker = SFIBER_ON_WORKER(worker);
    if (one_in(spawner, 5))
        attr.stack_size = (size_t)(4 + below(spawner, STACK_SIZES)) * 32 * 1024;
    if (one_in(spawner, 16))
        attr.flags |= SFIBER_OWN_FENV;
    if (one_in(spawner, 128))
        attr.flags |= SFIBER_MEASURE_STACK;
    return attr;
}

static void *act_in_fiber(void *actor)
{
    struct actor *self = actor;

    self = sfiber_suspend(self);
    self->role(self);
    return self;
}

static void act_in_nested_fiber(struct actor *self)
{
    sfiber *fiber;

    MAKE(sfiber_create, &fiber, NULL, act_in_fiber, self);
    verify(sfiber_resume(fiber, NULL) == self);
    dawdle(self);
    verify(sfiber_resume(fiber, self) == self);
    verify(sfiber_done(fiber));
    verify_eq(sfiber_destroy(fiber), 0);
    SEEN("a task acted in a nested fiber");
}

static void set_local_value(struct actor *self)
{
    MAKE(sfiber_key_set, this_round.key, self);
    self->local_values++;
    add_to(this_round.unfinished, 1);
}

void destroy_local_value(void *actor)
{
    struct actor *self = actor;

    verify_eq(self->local_values--, 1);
    verify(!sfiber_hand_over(NULL));
    if (SEEN_IF(one_in(self, 8), "a destructor waited"))
        verify_eq(sfiber_sleep_until(soon(self)), 0);
    if (SEEN_IF(++self->destructions == 1 && one_in(self, 16), "a destructor set a value"))
        set_local_value(self);
    add_to(this_round.unfinished, -1);
}

void *act_as_task(void *actor)
{
    struct actor *self = actor;
    struct canary canary;

    if (SEEN_IF(self->is_moving, "a successor took over")) {
        self->is_moving = false;
    } else {
        verify_eq(++self->starts, 1);
        verify(!sfiber_key_get(this_round.key));
        if (one_in(self, 2))
            set_local_value(self);
    }
    canary_fill(&canary);
    if (one_in(self, 8))
        act_in_nested_fiber(self);
    else
        self->role(self);
    verify(canary_is_whole(&canary));
    verify(sfiber_key_get(this_round.key) == (self->local_values ? self : NULL));
    if (self->is_moving)
        return NULL;
    self->ends++;
    add_to(this_round.unfinished, -1);
    return self;
}

bool hand_over(struct actor *self)
{
    return self->is_moving = sfiber_hand_over(self);
}

void verify_ended(const struct actor *actor)
{
    verify_eq(actor->starts, 1);
    verify_eq(actor->ends, 1);
    verify_eq(actor->local_values, 0);
}

sfiber_time soon(struct actor *self)
{
    int longest = (LONGEST_WAIT_US * (int)MICROSECOND) >> below(self, 6);

    return sfiber_after_ns(below(self, longest));
}

void dawdle(struct actor *self)
{
    int choice = below(self, 8);

    if (choice >= 4)
        return;
    if (!sfiber_task_self()) {
        sched_yield();
        return;
    }

    sfiber_time until = choice ? SFIBER_NOW : soon(self);
    int error = choice ? sfiber_yield() : sfiber_sleep_until(until);

    if (succeeded(error))
        verify(sfiber_now() >= until);
    else
        verify_cancelled(self);
}

bool is_shortage(long result)
{
    return this_round.has_shortages &&
           (result == -ENOMEM || result == -ENOSPC || result == -EAGAIN || result == -EMFILE);
}

bool is_transient(long result)
{
    return result == -ETIMEDOUT || is_shortage(result);
}

bool fell_short(int error)
{
    if (is_shortage(error))
        return true;
    verify_eq(error, 0);
    return false;
}

void verify_cancelled(const struct actor *self)
{
    verify(sfiber_cancelled());
    while (self && !self->may_be_cancelled)
        self = self->maker;
    if (!self && !this_round.is_ending)
        fail_test(
            "a task was cancelled, but not by the test: the runtime may have found a deadlock");
}

void *allocate(size_t size)
{
    void *block;

    while (!(block = calloc(1, size)))
        verify(this_round.has_shortages);
    return block;
}

/* On a slow machine short deadlines may never meet, so every actor is patient at times. */
sfiber_time choose_deadline(struct actor *self)
{
    if (self->is_patient || one_in(self, 6))
        return self->deadline = SFIBER_NEVER;
    return self->deadline = one_in(self, 6) ? SFIBER_NOW : soon(self);
}

int judge_wait(struct actor *self, long result, struct event *success, struct event *timeout,
               struct event *cancel)
{
    count_if(result >= 0, success);
    if (count_if(result == -ETIMEDOUT, timeout))
        verify(sfiber_now() >= self->deadline);
    if (count_if(result == -ECANCELED, cancel))
        verify_cancelled(self);
    SEEN_IF(result == -ENOMEM, "a wait ran short of memory");
    SEEN_IF(result == -ENOSPC, "a wait ran short of watches");
    SEEN_IF(result == -EAGAIN, "a wait ran short of threads");
    return (int)result;
}

bool succeeded_at(int result, const char *file, int line)
{
    if (result < 0 && result != -ECANCELED)
        fail_test("%s:%d: the call failed with %d", file, line, result);
    return result >= 0;
}
