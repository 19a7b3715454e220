/* Waiting for signals. */
#include <stdlib.h>

#include "io/await.h"
#include "process/catcher.h"
#include "process/shutdown.h"
#include "sched/attachment.h"
#include "sched/wait.h"
#include "sfiber/io.h"
#include "sfiber/process.h"

static int attach(sfiber_runtime *runtime, void **state)
{
    struct sf_shutdown_watch *watch = calloc(1, sizeof *watch);
    int err = watch ? sf_catcher_join() : -ENOMEM;
    if (err) {
        free(watch);
        return err;
    }
    watch->runtime = runtime;
    *state = watch;
    return 0;
}

static void begin_shutdown(void *watch)
{
    sf_shutdown_watch_begin(watch);
}

static void detach(void *watch)
{
    sf_shutdown_watch_end(watch);
    sf_catcher_leave();
    free(watch);
}

static int await_news(sfiber_time *deadline)
{
    struct sf_wait *wait = sf_wait_begin(SF_WAIT_SIGNAL, 0);
    struct sf_watch bell, pending;
    int err = sf_watch_arm(&bell, wait, 0, sf_catcher_bell(), POLLIN);
    if (err)
        return sf_wait_abort(wait, err);
    err = sf_watch_arm(&pending, wait, 0, sf_catcher_pending(), POLLIN);
    if (err) {
        err = sf_wait_abort(wait, err);
    } else {
        err = sf_await_park(
            wait, bell.verified && pending.verified ? NULL : &(struct sf_backoff){0}, deadline);
        sf_watch_disarm(&pending);
    }
    sf_watch_disarm(&bell);
    return err;
}

/* A fault would only come again when the handler returned. */
static bool can_wait_for(const sigset_t *set)
{
    static const int refused[] = {SIGKILL, SIGSTOP, SIGSEGV, SIGBUS, SIGILL, SIGFPE};
    for (size_t i = 0; i < SF_COUNT_OF(refused); i++)
        if (sigismember(set, refused[i]))
            return false;
    for (int number = 1; number < NSIG; number++)
        if (sigismember(set, number) == 1)
            return true;
    return false;
}

int sfiber_wait_signal(const sigset_t *set, siginfo_t *info, sfiber_time deadline)
{
    static const struct sf_attachment_type type = {
        .create = attach, .stopping = begin_shutdown, .destroy = detach, .goes_last = true};
    if (!set || !can_wait_for(set))
        return -EINVAL;
    void *state;
    siginfo_t unwanted;
    int err = sf_wait_checkpoint();
    if (!err)
        err = sf_attachment_get(&type, &state);
    while (!err || err == -ETIMEDOUT) {
        int number = sf_catcher_take(set, info ? info : &unwanted);
        if (number)
            return number;
        if (sf_is_only_a_try(deadline))
            return -ETIMEDOUT;
        err = await_news(&deadline);
    }
    return err;
}
