#include "stress/round.h"

#include <pthread.h>

#include "stress/cast.h"
#include "stress/faults/faults.h"
#include "stress/scenes/scenes.h"
#include "stress/signals.h"

enum {
    LEAST_WORKERS = 4,
    MOST_WORKERS = 8,
    MOST_LEADS = 12,
    MOST_SCENES = 10, /* for each lead */
    STARTS_WITH_FAULTS = 4,
    MOST_LATE_TASKS = 200,
    BALLAST = 512, /* fibers, after which new stacks get the other kind of guard */
};

struct round this_round;

/* The races of a close are the hardest to meet, so its scene has three chances. */
static const struct scene {
    const char *name;
    role_fn *play;
} scenes[] = {
    {"channel", channel_scene},     {"mutex", mutex_scene},         {"rwlock", rwlock_scene},
    {"semaphore", semaphore_scene}, {"condition", condition_scene}, {"once", once_scene},
    {"cancel", cancel_scene},       {"burst", burst_scene},         {"hand_over", hand_over_scene},
    {"group", group_scene},         {"stream", stream_scene},       {"closing", closing_scene},
    {"closing", closing_scene},     {"closing", closing_scene},     {"server", server_scene},
    {"file", file_scene},           {"pool", pool_scene},
};

static struct plan {
    struct actor director;
    unsigned periods[FAULT_KINDS];
    unsigned scenes; /* a bit for each that may be played */
    bool has_signals;
    bool has_begun;

    struct cast leads;
    sfiber_runtime *runtime; /* if the round ends early */
    pthread_t latecomer;
} plan;

void play_any_scene(struct actor *lead)
{
    int choice;

    do
        choice = below(lead, COUNT_OF(scenes));
    while (!(plan.scenes >> choice & 1));
    lead->name = scenes[choice].name;
    scenes[choice].play(lead);
}

static void play_scenes(struct actor *lead)
{
    for (int left = 1 + below(lead, MOST_SCENES); left > 0 && !sfiber_cancelled(); left--)
        play_any_scene(lead);
}

/*
 * Each round leaves much out. A signal or a busy neighbour wakes a worker that should have been
 * woken anyway, and a fault ends a call before it meets another.
 */
static void make_plan(uint64_t seed, bool calm)
{
    plan = (struct plan){.director = {.random = seed, .name = "lead"}};

    struct actor *director = &plan.director;
    bool has_faults = !one_in(director, 4) && !calm;

    for (int fault = 0; fault < FAULT_KINDS; fault++) {
        unsigned period = 2U << below(director, 6);

        plan.periods[fault] = !one_in(director, 3) && has_faults ? period : 0;
    }
    plan.periods[FAULT_STALL] = one_in(director, 2) ? 3 : 0;
    plan.has_signals = one_in(director, 2) && !calm;
    while (!plan.scenes) {
        int rarity = 1 << below(director, 3);

        for (int scene = 0; scene < COUNT_OF(scenes); scene++)
            plan.scenes |= (unsigned)one_in(director, rarity) << scene;
    }
    this_round.has_shortages = has_faults;
    this_round.is_ending = false;
    faults_seed(seed);
}

static void allow_faults(bool allowed)
{
    for (int fault = 0; fault < FAULT_KINDS; fault++)
        faults_set_period(fault, allowed ? plan.periods[fault] : 0);
}

static void *finish_at_once(void *arg)
{
    add_to(this_round.unfinished, -1);
    return arg;
}

/* Races with the runtime's end, and may outlast it. */
static void *submit_until_refused(void *arg)
{
    sfiber_task *last = NULL;
    int error = 0;

    for (int i = 0; i < MOST_LATE_TASKS && error != -ESHUTDOWN; i++) {
        sfiber_task *task;

        add_to(this_round.unfinished, 1);
        error = sfiber_submit(plan.runtime, &task, NULL, finish_at_once, &plan);
        if (error) {
            add_to(this_round.unfinished, -1);
            verify(SEEN_IF(error == -ESHUTDOWN, "a task came too late") || is_shortage(error));
            continue;
        }
        if (last)
            verify_eq(sfiber_detach(last), 0);
        last = task;
    }
    if (last) {
        void *result;

        verify_eq(sfiber_join(last, &result, SFIBER_NEVER), 0);
        verify(result == &plan);
    }
    return arg;
}

static void end_early(struct actor *director)
{
    sfiber_sleep_until(sfiber_after_ns(below(director, 20000) * MICROSECOND));
    verify_eq(sfiber_runtime_acquire(&plan.runtime), 0);
    this_round.is_ending = true;
    while (pthread_create(&plan.latecomer, NULL, submit_until_refused, NULL) != 0)
        verify(this_round.has_shortages);
    dawdle(director);
    SEEN_IF(this_round.unfinished > MOST_LATE_TASKS / 10, "a runtime ended with work in flight");
}

static void *direct(void *arg)
{
    struct actor *director = &plan.director;

    verify(!plan.has_begun);
    plan.has_begun = true;
    allow_faults(true);
    plan.leads = (struct cast){.lead = director};
    for (int left = 1 + below(director, MOST_LEADS); left > 0; left--)
        cast_add(&plan.leads, play_scenes, one_in(director, 8) ? VICTIM : STEADY);
    if (one_in(director, 3))
        end_early(director);
    else
        cast_finish(&plan.leads);
    return arg;
}

static void run_runtime(struct actor *director)
{
    sfiber_run_attr attr = {
        .workers = (unsigned)(LEAST_WORKERS + below(director, MOST_WORKERS - LEAST_WORKERS + 1)),
        .flags = one_in(director, 2) ? SFIBER_RUN_SELF_CONTAINED : 0,
        .blocking_threads = 2U << below(director, 4),
    };
    void *result = NULL;

    /* So many calls go into a start that under some plans none would ever succeed. */
    for (int starts = 0; !plan.has_begun; starts++) {
        allow_faults(starts < STARTS_WITH_FAULTS);

        int error = sfiber_run(&attr, direct, &plan, &result);

        if (SEEN_IF(!plan.has_begun, "sfiber_run ran short"))
            verify(starts < STARTS_WITH_FAULTS && is_shortage(error));
        else
            verify_eq(error, 0);
    }
    allow_faults(false);
    verify(result == &plan);
}

void play_round(uint64_t seed, bool calm)
{
    make_plan(seed, calm);

    sfiber *ballast[BALLAST] = {0};

    if (SEEN_IF(one_in(&plan.director, 5), "a round began with many stacks in use")) {
        for (int i = 0; i < BALLAST; i++)
            verify_eq(sfiber_create(&ballast[i], NULL, finish_at_once, NULL), 0);
    }
    verify_eq(sfiber_key_create(&this_round.key, destroy_local_value), 0);
    allow_signals(plan.has_signals);
    run_runtime(&plan.director);
    if (plan.runtime) {
        verify_eq(pthread_join(plan.latecomer, NULL), 0);
        cast_wait(&plan.leads);
        sfiber_runtime_release(plan.runtime);
    }
    allow_signals(false);
    verify_eq(this_round.unfinished, 0);
    sfiber_key_destroy(this_round.key);
    if (ballast[0]) {
        for (int i = 0; i < BALLAST; i++)
            verify_eq(sfiber_destroy(ballast[i]), 0);
        sfiber_trim();
    }
}
