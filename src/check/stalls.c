#include "check/stalls.h"

#include <limits.h>
#include <poll.h>
#include <unistd.h>

#include "check/label.h"
#include "check/parking.h"
#include "debug/output.h"
#include "sched/clock.h"
#include "sched/runtime.h"

#define TIME_BETWEEN_REPORTS SF_SECOND

/* After the whole process was stopped, a worker has this many looks in which to move on. */
enum {
    FEWEST_LOOKS = 3
};

_Atomic uint64_t sf_stall_count;

/* Returns for how long the worker has been stalled, at least, if that is news; else 0. */
static sfiber_time watch_worker(struct sf_stalls *stalls, struct sf_watched *watched,
                                struct sf_worker *worker, sfiber_time now)
{
    if (!sf_turn_goes_on(worker, watched->turn)) {
        stalls->unreported += watched->counted && !watched->last_said;
        *watched = (struct sf_watched){.turn = sf_turn_of(worker)};
        if (watched->turn.task)
            watched->since = sfiber_now();
        return 0;
    }

    sfiber_time length = now - watched->since;

    watched->looks += watched->looks < FEWEST_LOOKS;
    if (length < stalls->limit || watched->looks < FEWEST_LOOKS)
        return 0;
    if (!watched->counted)
        atomic_fetch_add_explicit(&sf_stall_count, 1, memory_order_relaxed);
    watched->counted = true;
    return length >= 2 * watched->last_said ? length : 0;
}

static void add_activity(struct sf_text *text, const struct sf_sample *sample)
{
    if (sample->kind == SF_SAMPLE_MISSED)
        sf_text_add(text, ", and has now let it go");
    else if (sample->kind == SF_SAMPLE_COMPUTING)
        sf_text_add(text, ", computing");
    else if (sample->kind == SF_SAMPLE_BLOCKED && sample->system_call.number >= 0)
        sf_text_add(text, ", blocked in system call %d", (int)sample->system_call.number);
    else if (sample->kind == SF_SAMPLE_BLOCKED)
        sf_text_add(text, ", blocked");
    else
        sf_text_add(text, "; its registers are out of reach, so the innermost frames may be stale");
}

static void report_stall(struct sf_stalls *stalls, struct sf_worker *worker, struct sf_turn turn,
                         sfiber_time length)
{
    struct sf_sample sample = sf_sampler_take(&stalls->sampler, worker, turn);
    char buffer[PIPE_BUF];
    struct sf_text text = {.start = buffer, .capacity = sizeof buffer};

    if (stalls->unreported)
        sf_text_add(&text, "sfiber: stall: %zu not shown\n", stalls->unreported);
    stalls->unreported = 0;
    sf_text_add(&text, "sfiber: stall: ");
    sf_add_task_label(&text, turn.task, sample.name);
    sf_text_add(&text, " has held worker %u for %zu ms", worker->index,
                (size_t)(length / SF_MILLISECOND));
    add_activity(&text, &sample);
    sf_add_reasons_not_to_park(&text, &sample);
    sf_text_add(&text, "\n");
    sf_output(STDERR_FILENO, &text, sample.frames.addresses, sample.frames.count);
}

/* A full standard error may be what stalls the task, and must not stop the count too. */
static bool errors_have_room(void)
{
    return poll(&(struct pollfd){.fd = STDERR_FILENO, .events = POLLOUT}, 1, 0) > 0;
}

void sf_stalls_look(struct sf_stalls *stalls, struct sf_watched *watched, sfiber_runtime *runtime)
{
    sfiber_time now = sfiber_now();
    sfiber_time longest = 0;
    unsigned worst = 0;

    for (unsigned i = 0; i < runtime->worker_count; i++) {
        sfiber_time length = watch_worker(stalls, &watched[i], &runtime->workers[i], now);

        if (length > longest) {
            longest = length;
            worst = i;
        }
    }
    if (!longest || now < stalls->quiet_until || !errors_have_room())
        return;
    stalls->quiet_until = now + TIME_BETWEEN_REPORTS;
    watched[worst].last_said = longest;
    report_stall(stalls, &runtime->workers[worst], watched[worst].turn, longest);
}
