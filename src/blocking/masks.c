#include "blocking/masks.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>

#include "base/compiler.h"
#include "sched/launcher.h"

/* During a call, the signals that are blocked for it and not for its caller. */
static SF_THREAD_LOCAL const sigset_t *added_signals;

static void unblock_added_signals(void)
{
    if (added_signals)
        pthread_sigmask(SIG_UNBLOCK, added_signals, NULL);
    added_signals = NULL;
}

int sf_masks_prepare(void)
{
    /* If two runtimes race, the handler runs twice, which does no harm. */
    static atomic_bool unblocks_in_child;
    if (!unblocks_in_child && pthread_atfork(NULL, NULL, unblock_added_signals) != 0)
        return -ENOMEM;
    unblocks_in_child = true;
    return 0;
}

/* SIG_IGN is not relied on: libraries set it for the length of a call, on any thread. */
static bool has_handler(int number)
{
    struct sigaction action;
    return sigaction(number, NULL, &action) == 0 && action.sa_handler != SIG_DFL &&
           action.sa_handler != SIG_IGN;
}

void *sf_call_with_mask(sfiber_fn *fn, void *arg, const sigset_t *mask)
{
    static const int of_failed_writes[] = {SIGPIPE, SIGXFSZ};
    sigset_t added, blocked = *mask;
    sigemptyset(&added);
    for (size_t i = 0; i < SF_COUNT_OF(of_failed_writes); i++) {
        int number = of_failed_writes[i];
        if (!sigismember(mask, number) && !has_handler(number)) {
            sigaddset(&added, number);
            sigaddset(&blocked, number);
        }
    }
    added_signals = &added;
    pthread_sigmask(SIG_SETMASK, &blocked, NULL);
    void *result = fn(arg);
    sf_block_all_but_faults(NULL);
    added_signals = NULL;
    /* A later call may unblock them. */
    while (sigtimedwait(&added, NULL, &(struct timespec){0}) > 0)
        continue;
    return result;
}
