/* select(), on top of poll(). */
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>

#include "hooks/call.h"
#include "hooks/epoll_sets.h"
#include "hooks/libc.h"

enum {
    SETS = 3,
    WORD_BITS = sizeof(unsigned long) * CHAR_BIT,
};

/* For each set, what to ask of poll() and which of its answers count. */
static const short asked_for[SETS] = {POLLIN, POLLOUT, POLLPRI};
static const short counted_for[SETS] = {POLLIN | POLLHUP | POLLERR, POLLOUT | POLLERR, POLLPRI};

/* Not libc's macros, which refuse the larger sets that programs allocate. */
static unsigned long *word_of(fd_set *set, int fd)
{
    return (unsigned long *)set + fd / WORD_BITS;
}

static unsigned long bit_of(int fd)
{
    return 1UL << (fd % WORD_BITS);
}

/* Programs pass their descriptor limit with small sets, since the kernel reads no further than its
 * table goes. Returns how far that is, or 0 if it is unknown. */
static int size_of_table(void)
{
    char line[128];
    long size = 0;
    FILE *status = fopen("/proc/self/status", "re");
    if (!status)
        return 0;
    while (!size && fgets(line, sizeof line, status)) {
        if (strncmp(line, "FDSize:", 7) == 0)
            size = strtol(line + 7, NULL, 10);
    }
    fclose(status);
    return (int)size;
}

/* Returns the number of entries, and fills them in unless `entries` is NULL. */
static nfds_t list_entries(int bound, fd_set *sets[SETS], struct pollfd *entries)
{
    nfds_t count = 0;
    for (int fd = 0; fd < bound; fd++) {
        int events = 0;
        for (int i = 0; i < SETS; i++)
            events |= sets[i] && (*word_of(sets[i], fd) & bit_of(fd)) ? asked_for[i] : 0;
        if (events && entries)
            entries[count] = (struct pollfd){.fd = fd, .events = (short)events};
        count += events != 0;
    }
    return count;
}

static bool is_ready_for(const struct pollfd *entry, int set)
{
    return (entry->events & asked_for[set]) && (entry->revents & counted_for[set]);
}

/* Returns the number of bits to set, or -errno. */
static int await_bits(struct pollfd *entries, nfds_t count, sfiber_time limit)
{
    int bits = 0;
    while (!bits) {
        int ready = sf_poll_with_sets(entries, count, limit);
        if (ready < 0)
            return ready;
        for (struct pollfd *entry = entries; entry < entries + count; entry++) {
            if (entry->revents & POLLNVAL)
                return -EBADF;
            int before = bits;
            for (int i = 0; i < SETS; i++)
                bits += is_ready_for(entry, i);
            /* A hang-up that no set asks about would end every wait. */
            if (entry->revents && bits == before)
                entry->fd = -1;
        }
    }
    return bits;
}

static void write_sets(int bound, fd_set *sets[SETS], const struct pollfd *entries, nfds_t count)
{
    for (int i = 0; i < SETS; i++) {
        if (!sets[i])
            continue;
        memset(sets[i], 0, sf_round_up((uintptr_t)bound, WORD_BITS) / CHAR_BIT);
        for (const struct pollfd *entry = entries; entry < entries + count; entry++) {
            if (is_ready_for(entry, i))
                *word_of(sets[i], entry->fd) |= bit_of(entry->fd);
        }
    }
}

static int select_until(struct sf_hooked_call *call, int bound, fd_set *sets[SETS])
{
    sfiber_time limit = sf_hooked_enter(call);
    nfds_t count = list_entries(bound, sets, NULL);
    struct pollfd *entries = calloc(count + 1, sizeof *entries);
    if (!entries)
        return (int)sf_hooked_leave(call, -ENOMEM, 0);
    list_entries(bound, sets, entries);
    int bits = (int)sf_hooked_leave(call, await_bits(entries, count, limit), 0);
    if (bits >= 0)
        write_sets(bound, sets, entries, count);
    free(entries);
    return bits;
}

static bool prepare_select(struct sf_hooked_call *call, int *bound, const struct timespec *timeout)
{
    if (*bound < 0 || !sf_asks_to_wait(timeout) || !sf_hooked_prepare(call))
        return false;
    call->deadline = sf_deadline_after(timeout);
    int table = *bound > FD_SETSIZE ? size_of_table() : FD_SETSIZE;
    errno = call->saved_errno;
    if (table && table < *bound)
        *bound = table;
    return table != 0;
}

SF_HOOK(int, select, int bound, fd_set *reads, fd_set *writes, fd_set *errors,
        struct timeval *timeout)
{
    struct sf_hooked_call call;
    /* Linux carries excess microseconds into the seconds. */
    struct timespec span = {.tv_sec = -1};
    if (timeout && timeout->tv_sec >= 0 && timeout->tv_usec >= 0)
        span = (struct timespec){
            .tv_sec = (time_t)sf_clamp((size_t)timeout->tv_sec + (size_t)timeout->tv_usec / 1000000,
                                       0, LONG_MAX),
            .tv_nsec = timeout->tv_usec % 1000000 * 1000};
    if (!prepare_select(&call, &bound, timeout ? &span : NULL))
        return SF_LIBC(select)(bound, reads, writes, errors, timeout);
    int bits = select_until(&call, bound, (fd_set *[]){reads, writes, errors});
    if (timeout) {
        span = sf_time_left(call.deadline);
        *timeout = (struct timeval){span.tv_sec, span.tv_nsec / 1000};
    }
    return bits;
}
SF_HOOK_ALIAS(__select, select)

SF_HOOK(int, pselect, int bound, fd_set *reads, fd_set *writes, fd_set *errors,
        const struct timespec *timeout, const sigset_t *mask)
{
    struct sf_hooked_call call;
    if (mask || !prepare_select(&call, &bound, timeout))
        return SF_LIBC(pselect)(bound, reads, writes, errors, timeout, mask);
    return select_until(&call, bound, (fd_set *[]){reads, writes, errors});
}
