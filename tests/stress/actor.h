/*
 * An actor is a task or a plain thread that makes random choices, and checks the outcome of each of
 * its waits. Nothing here or in a scene may count on errno, a thread-local variable or the worker
 * staying the same across a wait.
 */
#ifndef TESTS_STRESS_ACTOR_H
#define TESTS_STRESS_ACTOR_H

#include <errno.h>
#include <stddef.h>

#include <sfiber.h>

#include "stress/random.h"
#include "stress/round.h"
#include "stress/verdict.h"

#define MICROSECOND INT64_C(1000)
#define COUNT_OF(array) ((int)(sizeof(array) / sizeof((array)[0])))

struct actor;

typedef void role_fn(struct actor *self);

struct actor {
    uint64_t random;
    const char *name; /* of its scene, for the list of fibers */
    role_fn *role;
    void *scene;
    int index; /* in its cast or group */
    int depth; /* how many groups it is inside */

    bool is_patient;      /* it sets no deadlines, so none can make up for a lost wake */
    sfiber_time deadline; /* of its latest wait */

    atomic_bool may_be_cancelled;
    const struct actor *maker; /* of its group */

    bool is_moving; /* to a successor */
    int starts, ends, local_values, destructions;
};

struct actor new_actor(struct actor *parent, role_fn *role, void *scene);

/* A task's function. Returns the actor. */
void *act_as_task(void *actor);

void destroy_local_value(void *actor);

/* Checks that a task which has ended ran once, and that its task-local value was destroyed. */
void verify_ended(const struct actor *actor);

/* If this returns true, the role must return at once. It is then called again. */
bool hand_over(struct actor *self);

#define ANY_WORKER (-1)

/* Every task's attributes come from here. */
sfiber_attr task_attr(struct actor *spawner, int worker);

static inline int below(struct actor *self, int bound)
{
    return draw_below(&self->random, bound);
}

static inline bool one_in(struct actor *self, int count)
{
    return below(self, count) == 0;
}

sfiber_time soon(struct actor *self);

/* Lets others run, or not. */
void dawdle(struct actor *self);

/* Whether an injected fault explains the result. */
bool is_shortage(long result);

/* Checks that a cancel was asked for. */
void verify_cancelled(const struct actor *self);

/* Zeroed memory, however many tries that takes. */
void *allocate(size_t size);

/* Repeats a call that makes something until no fault stops it. */
#define MAKE(function, ...)                                                                        \
    while (SEEN_IF(fell_short(function(__VA_ARGS__)), #function " ran short"))                     \
    continue

/* Makes a call whose last argument is a deadline, with a random one, and checks the result. */
#define WAIT(self, function, ...)                                                                  \
    judge_wait(self, function(__VA_ARGS__, choose_deadline(self)), EVENT(#function " succeeded"),  \
               EVENT(#function " timed out"), EVENT(#function " was cancelled"))

/* The same, and again after a timeout or a shortage. */
#define PERSIST(self, function, ...)                                                               \
    ({                                                                                             \
        int result_;                                                                               \
        while (is_transient(result_ = WAIT(self, function, __VA_ARGS__)))                          \
            continue;                                                                              \
        result_;                                                                                   \
    })

bool is_transient(long result);

/* For the result of PERSIST(), where nothing but a cancel may stop the call. */
#define succeeded(result) succeeded_at(result, __FILE__, __LINE__)

/* The macros' parts. */
bool fell_short(int error);
sfiber_time choose_deadline(struct actor *self);
int judge_wait(struct actor *self, long result, struct event *success, struct event *timeout,
               struct event *cancel);
bool succeeded_at(int result, const char *file, int line);

#endif
