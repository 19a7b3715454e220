#include "process/shutdown.h"

#include "base/fatal.h"
#include "process/catcher.h"
#include "sched/attachment.h"
#include "sched/futex.h"
#include "sched/launcher.h"

/* A task has two seconds. They are counted in looks, so a pause of the whole process is not. */
#define SHUTDOWN_LOOK_INTERVAL (100 * SF_MILLISECOND)
#define SHUTDOWN_LOOKS 20

static const int stop_signals[] = {SIGTERM, SIGINT};

static void act_on_signal(int number)
{
    sigset_t set;
    struct sigaction action;
    sigemptyset(&set);
    sigaddset(&set, number);
    bool is_fatal = sigaction(number, NULL, &action) == 0 && action.sa_handler == SIG_DFL;
    pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    (void)raise(number);
    /* The kernel spares the first process of a container. */
    if (is_fatal)
        _exit(128 + number);
}

static void *watch_shutdown(void *arg)
{
    struct sf_shutdown_watch *watch = arg;
    const struct timespec nap = sf_timespec(SHUTDOWN_LOOK_INTERVAL);
    struct sf_sighting seen[SF_COUNT_OF(stop_signals)] = {0};
    pthread_setname_np(pthread_self(), "sfiber-stop");
    for (;;) {
        /* The plain wait, which takes a span, and so does not depend on sfiber_now(). */
        syscall(SYS_futex, &watch->over, SF_FUTEX_PRIVATE, 0, &nap, NULL, 0);
        if (watch->over)
            return NULL;
        for (size_t i = 0; i < SF_COUNT_OF(stop_signals); i++)
            if (sf_catcher_give_up_if_untaken(stop_signals[i], &seen[i], SHUTDOWN_LOOKS))
                act_on_signal(stop_signals[i]);
    }
}

void sf_shutdown_watch_begin(struct sf_shutdown_watch *watch)
{
    sf_catcher_note_stop(stop_signals, SF_COUNT_OF(stop_signals));
    watch->has_thread = sf_launch(watch->runtime, &watch->thread, watch_shutdown, watch) == 0;
    if (watch->has_thread)
        sf_runtime_count_idle_thread(watch->runtime, 1);
    else
        sf_report("no thread could be started, so SIGTERM and SIGINT cannot end this shutdown");
}

void sf_shutdown_watch_end(struct sf_shutdown_watch *watch)
{
    if (!watch->has_thread)
        return;
    watch->over = true;
    sf_futex_wake(&watch->over);
    pthread_join(watch->thread, NULL);
    sf_runtime_count_idle_thread(watch->runtime, -1);
}
