#include "process/catcher.h"

#include <pthread.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/descriptor.h"
#include "io/result.h"
#include "process/signal_store.h"
#include "sched/own_fd.h"
#include "sfiber/io.h"

static struct {
    pthread_mutex_t lock; /* guards all but the atomics, and taking from the store */
    unsigned runtimes;    /* those that have waited for a signal and not ended */
    unsigned running;     /* those of them that have not stopped */
    bool handles_fork;
    sigset_t caught;
    struct sigaction earlier[NSIG]; /* for those in `caught` */
    sigset_t collected;        /* moved to the store from among the pending, and not taken since */
    sigset_t blocked_for_fork; /* by us, on the thread that is in fork() */
    int pending_fd;            /* the signalfd */
    /* Sequentially consistent: a handler sees -1, or is counted before the bell is closed. */
    atomic_int bell_fd;
    atomic_uint handlers_running;
    atomic_ulong arrivals;      /* numbers the signals that come, from 1 */
    atomic_ulong untaken[NSIG]; /* the first arrival since one was taken, or 0 */
} catcher = {.lock = PTHREAD_MUTEX_INITIALIZER, .bell_fd = -1};

static void keep_signal(const siginfo_t *info, int bell)
{
    /* First, so that a task which takes the signal at once also clears this. */
    atomic_compare_exchange_strong(&catcher.untaken[info->si_signo], &(unsigned long){0},
                                   ++catcher.arrivals);
    sf_signal_store_put(info);
    /* Not eventfd_write(), which sfiber-hooks may make a wait. */
    syscall(SYS_write, bell, &(uint64_t){1}, sizeof(uint64_t));
}

static void on_signal(int number, siginfo_t *info, void *context)
{
    (void)number;
    (void)context;
    int saved_errno = errno;
    catcher.handlers_running++;
    int bell = catcher.bell_fd;
    if (bell >= 0)
        keep_signal(info, bell);
    catcher.handlers_running--;
    errno = saved_errno;
}

static void restore_action(int number)
{
    struct sigaction present;
    /* A handler that the program has set since then stays. */
    if (sigaction(number, NULL, &present) == 0 && present.sa_sigaction == on_signal)
        sigaction(number, &catcher.earlier[number], NULL);
}

static void stop_catching(int (*close_fd)(int))
{
    for (int number = 1; number < NSIG; number++)
        if (sigismember(&catcher.caught, number) == 1)
            restore_action(number);
    int bell = atomic_exchange(&catcher.bell_fd, -1);
    while (catcher.handlers_running)
        sched_yield();
    close_fd(bell);
    close_fd(catcher.pending_fd);
    siginfo_t unclaimed;
    while (sf_signal_store_take(&catcher.caught, &unclaimed))
        continue;
}

static void lock_signals(void)
{
    pthread_mutex_lock(&catcher.lock);
}

static void unlock_signals(void)
{
    pthread_mutex_unlock(&catcher.lock);
}

/* The child can be signalled before it has put the earlier handlers back. */
static void prepare_fork(void)
{
    sigset_t mask;
    lock_signals();
    pthread_sigmask(SIG_BLOCK, catcher.runtimes ? &catcher.caught : NULL, &mask);
    sigemptyset(&catcher.blocked_for_fork);
    for (int number = 1; catcher.runtimes && number < NSIG; number++)
        if (sigismember(&catcher.caught, number) == 1 && !sigismember(&mask, number))
            sigaddset(&catcher.blocked_for_fork, number);
}

/* The rest of the mask is left as other fork handlers have made it. */
static void finish_fork(void)
{
    sigset_t blocked = catcher.blocked_for_fork;
    unlock_signals();
    pthread_sigmask(SIG_UNBLOCK, &blocked, NULL);
}

/* The child has no runtime, so it must not go on swallowing signals. */
static void reset_in_child(void)
{
    catcher.handlers_running = 0;
    if (catcher.runtimes)
        stop_catching(close);
    catcher.runtimes = catcher.running = 0;
    finish_fork();
}

static int start_catching(void)
{
    sigemptyset(&catcher.caught);
    sigemptyset(&catcher.collected);
    int bell = sf_own_fd(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    if (bell < 0)
        return bell;
    int pending = sf_own_fd(signalfd(-1, &catcher.caught, SFD_CLOEXEC | SFD_NONBLOCK));
    if (pending < 0) {
        close(bell);
        return pending;
    }
    catcher.pending_fd = sf_descriptor_adopt(pending);
    catcher.bell_fd = sf_descriptor_adopt(bell);
    return 0;
}

int sf_catcher_join(void)
{
    int err = 0;
    lock_signals();
    if (!catcher.handles_fork)
        err = -pthread_atfork(prepare_fork, finish_fork, reset_in_child);
    catcher.handles_fork = !err;
    if (!err && catcher.runtimes == 0)
        err = start_catching();
    catcher.runtimes += !err;
    catcher.running += !err;
    unlock_signals();
    return err;
}

/* A signal that the program blocks is still pending after the runtime's end. */
static void return_collected(void)
{
    siginfo_t info;
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    sigandset(&blocked, &blocked, &catcher.collected);
    for (int number; (number = sf_signal_store_take(&blocked, &info));) {
        /* Only the first thread may name another sender. */
        if (syscall(SYS_rt_sigqueueinfo, getpid(), number, &info) != 0)
            kill(getpid(), number);
    }
}

void sf_catcher_leave(void)
{
    lock_signals();
    if (--catcher.runtimes == 0) {
        return_collected();
        stop_catching(sfiber_close);
    }
    unlock_signals();
}

int sf_catcher_bell(void)
{
    return catcher.bell_fd;
}

int sf_catcher_pending(void)
{
    return catcher.pending_fd;
}

static int catch_all(const sigset_t *set)
{
    struct sigaction action = {.sa_sigaction = on_signal,
                               .sa_flags = SA_SIGINFO | SA_RESTART | SA_ONSTACK};
    sigfillset(&action.sa_mask);
    for (int number = 1; number < NSIG; number++) {
        if (sigismember(set, number) != 1 || sigismember(&catcher.caught, number) == 1)
            continue;
        if (sigaction(number, &action, &catcher.earlier[number]))
            return -errno;
        sigaddset(&catcher.caught, number);
        if (signalfd(catcher.pending_fd, &catcher.caught, 0) < 0)
            return -errno;
    }
    return 0;
}

static int take_pending(const sigset_t *set, siginfo_t *info)
{
    int number = sf_result(sigtimedwait(set, info, &(struct timespec){0}));
    return number == -EAGAIN || number == -EINTR ? 0 : number;
}

int sf_catcher_take(const sigset_t *set, siginfo_t *info)
{
    lock_signals();
    int number = catch_all(set);
    if (number == 0)
        number = sf_signal_store_take(set, info);
    if (number > 0) {
        catcher.untaken[number] = 0;
        sigdelset(&catcher.collected, number);
    }
    unlock_signals();
    return number ? number : take_pending(set, info);
}

static sigset_t set_of(int number)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    return set;
}

/* While a signal is pending, the kernel would merge the next one with it, unseen. */
static void collect_pending(int number)
{
    sigset_t set = set_of(number), pending;
    siginfo_t info;
    if (sigismember(&catcher.caught, number) && sigpending(&pending) == 0 &&
        sigismember(&pending, number) && take_pending(&set, &info) > 0) {
        sigaddset(&catcher.collected, number);
        keep_signal(&info, catcher.bell_fd);
    }
}

void sf_catcher_note_stop(const int *numbers, size_t count)
{
    lock_signals();
    catcher.running--;
    for (size_t i = 0; i < count && !catcher.running; i++) {
        collect_pending(numbers[i]);
        catcher.untaken[numbers[i]] = 0;
    }
    unlock_signals();
}

bool sf_catcher_give_up_if_untaken(int number, struct sf_sighting *seen, unsigned looks)
{
    unsigned long arrival = 0;
    lock_signals();
    if (!catcher.running && sigismember(&catcher.caught, number)) {
        collect_pending(number);
        arrival = catcher.untaken[number];
    }
    if (arrival != seen->arrival)
        *seen = (struct sf_sighting){.arrival = arrival};
    bool overdue = arrival && seen->looks++ >= looks;
    if (overdue) {
        sigset_t set = set_of(number);
        restore_action(number);
        sigdelset(&catcher.caught, number);
        sigdelset(&catcher.collected, number);
        sf_signal_store_take(&set, &(siginfo_t){0});
        catcher.untaken[number] = 0;
    }
    unlock_signals();
    return overdue;
}
