#include "hooks/epoll_sets.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/stat.h>

#include "base/list.h"
#include "hooks/interrupt.h"
#include "sched/clock.h"
#include "sfiber/io.h"
#include "sfiber/select.h"

/* Nobody sleeps for longer, in case a wake could not be sent. An idle watcher ends after it. */
#define LONGEST_SLEEP SF_SECOND

/* How often the sets are asked when the watcher lacks a thread or memory. */
#define SHORTAGE_PAUSE (5 * SF_MILLISECOND)

/* A file can have 500 paths through two sets, and 100 through three. */
#define MOST_NESTED 64

/* The sets that may join a worker's, as their numbers plus 1. A set stays in there after its wait,
 * so it keeps its place until it is closed. */
static atomic_int nested_sets[MOST_NESTED];

/* One set in one call. */
struct set_wait {
    struct sf_list node;
    struct pollfd *entry; /* the caller's */
    sfiber_chan *bell;    /* of the call */
    int fd;
    short events;
    bool armed; /* the watcher is to ring the bell, once */
    bool closed;
};

/* close() takes it, so nothing that could call that, or switch tasks, happens under it. */
static pthread_mutex_t sets_lock = PTHREAD_MUTEX_INITIALIZER;
static struct sf_list set_waits = SF_LIST_INIT(set_waits);
static atomic_size_t set_wait_count;
static atomic_bool has_watcher;
static pid_t sleeping_watcher; /* 0 if it will look at the list before it sleeps again */

static void drop_set_waits_in_child(void)
{
    pthread_mutex_init(&sets_lock, NULL);
    sf_list_init(&set_waits);
    set_wait_count = 0;
    has_watcher = false;
    sleeping_watcher = 0;
}

__attribute__((constructor)) static void watch_forks_for_sets(void)
{
    if (pthread_atfork(NULL, NULL, drop_set_waits_in_child) != 0)
        abort();
}

static void rouse_watcher(void)
{
    if (sleeping_watcher)
        sf_interrupt_thread(sleeping_watcher);
    sleeping_watcher = 0;
}

/* The signal is blocked except in here, so one that was sent too early still ends the sleep. */
static long sleep_in_poll(struct pollfd *entries, size_t count, sfiber_time span)
{
    uint64_t mask = ~(UINT64_C(1) << (SF_INTERRUPT_SIGNAL - 1));
    struct timespec timeout = sf_timespec(span);
    sleeping_watcher = gettid();
    pthread_mutex_unlock(&sets_lock);
    long ready = syscall(SYS_ppoll, entries, count, &timeout, &mask, sizeof mask);
    ready = ready < 0 ? -errno : ready;
    pthread_mutex_lock(&sets_lock);
    sleeping_watcher = 0;
    return ready;
}

static void ring_for(int fd)
{
    SF_LIST_EACH (node, &set_waits) {
        struct set_wait *wait = SF_CONTAINER_OF(node, struct set_wait, node);
        if (wait->armed && (fd < 0 || wait->fd == fd)) {
            wait->armed = false;
            sfiber_chan_send(wait->bell, &(char){0}, SFIBER_NOW);
        }
    }
}

/* Returns false if it had nothing to do for a whole sleep. */
static bool watch_once(struct pollfd *entries)
{
    size_t count = 0;
    SF_LIST_EACH (node, &set_waits) {
        const struct set_wait *wait = SF_CONTAINER_OF(node, struct set_wait, node);
        if (entries && wait->armed)
            entries[count++] = (struct pollfd){.fd = wait->fd, .events = wait->events};
    }
    long ready = entries ? sleep_in_poll(entries, count, LONGEST_SLEEP) : -ENOMEM;
    for (size_t i = 0; ready > 0 && i < count; i++) {
        if (entries[i].revents)
            ring_for(entries[i].fd);
    }
    if (ready < 0 && ready != -EINTR) {
        sleep_in_poll(NULL, 0, SHORTAGE_PAUSE);
        ring_for(-1);
    }
    return ready > 0 || ready == -EINTR || set_wait_count;
}

static void *watch_sets(void *unused)
{
    pthread_setname_np(pthread_self(), "sfiber-epoll");
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &(uint64_t){UINT64_MAX}, NULL, sizeof(uint64_t));
    for (bool needed = true; needed;) {
        size_t room = 2 * set_wait_count + 1;
        struct pollfd *entries = calloc(room, sizeof *entries);
        pthread_mutex_lock(&sets_lock);
        needed = set_wait_count > room || watch_once(entries);
        has_watcher = needed;
        pthread_mutex_unlock(&sets_lock);
        free(entries);
    }
    /* setuid() on another thread waits until this one has taken the signal. */
    uint64_t interrupt = UINT64_C(1) << (SF_INTERRUPT_SIGNAL - 1);
    syscall(SYS_rt_sigprocmask, SIG_UNBLOCK, &interrupt, NULL, sizeof interrupt);
    return unused;
}

static bool start_watcher(void)
{
    sigset_t all, before;
    pthread_t thread;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    bool started = pthread_create(&thread, NULL, watch_sets, NULL) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started)
        pthread_detach(thread);
    return started;
}

void sf_forget_epoll_set(int fd)
{
    for (size_t i = 0; i < MOST_NESTED; i++) {
        if (nested_sets[i] - 1 == fd)
            nested_sets[i] = 0;
    }
    if (!set_wait_count)
        return;
    pthread_mutex_lock(&sets_lock);
    SF_LIST_EACH (node, &set_waits) {
        struct set_wait *wait = SF_CONTAINER_OF(node, struct set_wait, node);
        if (wait->fd == fd) {
            wait->closed = true;
            sfiber_chan_close(wait->bell);
            rouse_watcher();
        }
    }
    pthread_mutex_unlock(&sets_lock);
}

/* A set keeps the events that it cannot store. qemu says EFAULT of any descriptor. */
static bool is_epoll_set(int fd)
{
    /* Not NULL, of which Valgrind would complain. */
    static const struct epoll_event read_only = {.events = EPOLLIN};
    struct stat status;
    if (syscall(SYS_epoll_pwait, fd, &read_only, 1, 0, NULL, (size_t)0) == 0)
        return true;
    return errno == EFAULT && fstat(fd, &status) == 0 && !(status.st_mode & S_IFMT);
}

static bool may_join_worker(int fd)
{
    for (size_t i = 0; i < MOST_NESTED; i++) {
        if (nested_sets[i] - 1 == fd)
            return true;
    }
    if (!is_epoll_set(fd))
        return true;
    for (size_t i = 0; i < MOST_NESTED; i++) {
        if (atomic_compare_exchange_strong(&nested_sets[i], &(int){0}, fd + 1))
            return true;
    }
    return false;
}

/* A call that has sets among its entries. */
struct mixed_poll {
    struct pollfd *fds;
    nfds_t count;
    sfiber_case *cases; /* one for each entry, ignored if that is a set, and then the bell */
    struct set_wait *waits;
    size_t sets;
};

static void enlist(struct mixed_poll *call, sfiber_chan *bell)
{
    for (nfds_t i = 0; i < call->count; i++) {
        struct pollfd *entry = &call->fds[i];
        if (entry->fd >= 0 && is_epoll_set(entry->fd))
            call->waits[call->sets++] = (struct set_wait){
                .entry = entry, .bell = bell, .fd = entry->fd, .events = entry->events};
        else if (entry->fd >= 0)
            call->cases[i] =
                (sfiber_case){.op = SFIBER_POLL, .fd = entry->fd, .events = entry->events};
    }
    pthread_mutex_lock(&sets_lock);
    for (size_t i = 0; i < call->sets; i++)
        sf_list_push_back(&set_waits, &call->waits[i].node);
    set_wait_count += call->sets;
    pthread_mutex_unlock(&sets_lock);
}

static void withdraw(struct mixed_poll *call)
{
    pthread_mutex_lock(&sets_lock);
    for (size_t i = 0; i < call->sets; i++) {
        sf_list_remove(&call->waits[i].node);
        /* Its poll() would keep the set open. */
        if (call->waits[i].armed)
            rouse_watcher();
    }
    set_wait_count -= call->sets;
    pthread_mutex_unlock(&sets_lock);
}

/* Returns when to look again, unless the bell rings. */
static sfiber_time arm(struct mixed_poll *call)
{
    pthread_mutex_lock(&sets_lock);
    for (size_t i = 0; i < call->sets; i++) {
        if (!call->waits[i].armed)
            rouse_watcher();
        call->waits[i].armed = !call->waits[i].closed;
    }
    pthread_mutex_unlock(&sets_lock);
    if (atomic_exchange(&has_watcher, true) || start_watcher())
        return sfiber_after_ns(LONGEST_SLEEP);
    has_watcher = false;
    return sfiber_after_ns(SHORTAGE_PAUSE);
}

/* Asks about every entry. One that was closed is not ready, whatever has its number now. */
static int count_ready(struct mixed_poll *call)
{
    if (poll(call->fds, call->count, 0) < 0)
        return errno == EINTR ? 0 : -errno;
    pthread_mutex_lock(&sets_lock);
    for (size_t i = 0; i < call->sets; i++) {
        if (call->waits[i].closed)
            call->waits[i].entry->revents = POLLNVAL;
    }
    pthread_mutex_unlock(&sets_lock);
    int ready = 0;
    for (nfds_t i = 0; i < call->count; i++) {
        const sfiber_case *asked = &call->cases[i];
        /* Some files tell an event only once. */
        call->fds[i].revents = (short)(call->fds[i].revents | asked->revents);
        if (asked->result)
            call->fds[i].revents = POLLNVAL;
        ready += call->fds[i].revents != 0;
    }
    return ready;
}

static int await_mixed(struct mixed_poll *call, sfiber_time deadline)
{
    for (;;) {
        sfiber_time until = arm(call);
        int chosen =
            sfiber_select(call->cases, call->count + 1, until < deadline ? until : deadline);
        if (chosen < 0 && chosen != -ETIMEDOUT)
            return chosen;
        bool is_late = sfiber_now() >= deadline;
        int ready = count_ready(call);
        if (ready || is_late)
            return ready ? ready : -ETIMEDOUT;
    }
}

static int poll_mixed(struct pollfd *fds, nfds_t count, sfiber_time deadline)
{
    struct mixed_poll call = {.fds = fds,
                              .count = count,
                              .cases = calloc(count + 1, sizeof *call.cases),
                              .waits = calloc(count, sizeof *call.waits)};
    sfiber_chan *bell;
    char token;
    int result = call.cases && call.waits ? sfiber_chan_create(&bell, sizeof token, 1) : -ENOMEM;
    if (!result) {
        call.cases[count] = (sfiber_case){.op = SFIBER_RECV, .chan = bell, .item = &token};
        enlist(&call, bell);
        result = await_mixed(&call, deadline);
        withdraw(&call);
        sfiber_chan_destroy(bell);
    }
    free(call.cases);
    free(call.waits);
    return result;
}

int sf_poll_with_sets(struct pollfd *fds, nfds_t count, sfiber_time deadline)
{
    int ready = sfiber_poll(fds, count, SFIBER_NOW);
    if (ready != -ETIMEDOUT || deadline == SFIBER_NOW)
        return ready;
    for (nfds_t i = 0; i < count; i++) {
        if (fds[i].fd >= 0 && !may_join_worker(fds[i].fd))
            return poll_mixed(fds, count, deadline);
    }
    return sfiber_poll(fds, count, deadline);
}
