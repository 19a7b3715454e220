/* The headers would give some of these functions other names, or bodies. */
#undef _FILE_OFFSET_BITS
#undef _FORTIFY_SOURCE

#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "stress/faults/faults.h"

static atomic_long mapped;

long bytes_mapped(void)
{
    return mapped;
}

static bool fails_with(enum fault fault, int error)
{
    bool fails = fault_strikes(fault);

    if (fails)
        errno = error;
    return fails;
}

void *mmap64(void *address, size_t size, int protection, int flags, int fd, off64_t offset)
{
    long start = fails_with(FAULT_MMAP, ENOMEM)
                     ? -1
                     : syscall(SYS_mmap, address, size, protection, flags, fd, offset);

    if (start != -1 && !(flags & MAP_FIXED))
        atomic_fetch_add_explicit(&mapped, (long)size, memory_order_relaxed);
    return (void *)start;
}

void *mmap(void *address, size_t size, int protection, int flags, int fd, off_t offset)
    __attribute__((alias("mmap64")));

int munmap(void *start, size_t size)
{
    int result = (int)syscall(SYS_munmap, start, size);

    if (result == 0)
        atomic_fetch_sub_explicit(&mapped, (long)size, memory_order_relaxed);
    return result;
}

/* Never on a module's own data: sfiber-hardened stops the program if it cannot seal its tables. */
int mprotect(void *start, size_t size, int protection)
{
    if (fails_with(FAULT_MPROTECT, ENOMEM) && !dladdr(start, &(Dl_info){0}))
        return -1;
    return (int)syscall(SYS_mprotect, start, size, protection);
}

int madvise(void *start, size_t size, int advice)
{
    if (fails_with(FAULT_MADVISE, ENOMEM))
        return -1;
    return (int)syscall(SYS_madvise, start, size, advice);
}

int epoll_create1(int flags)
{
    return fails_with(FAULT_EPOLL_CREATE, EMFILE) ? -1 : (int)syscall(SYS_epoll_create1, flags);
}

/* The kernel runs short only where it would have added something. */
int epoll_ctl(int epoll_fd, int op, int fd, struct epoll_event *event)
{
    int result = (int)syscall(SYS_epoll_ctl, epoll_fd, op, fd, event);

    if (result != 0 || op != EPOLL_CTL_ADD || !fault_strikes(FAULT_EPOLL_ADD))
        return result;
    syscall(SYS_epoll_ctl, epoll_fd, EPOLL_CTL_DEL, fd, event);
    errno = fd % 2 ? ENOMEM : ENOSPC;
    return -1;
}

int epoll_wait(int epoll_fd, struct epoll_event *events, int capacity, int timeout)
{
    if (fails_with(FAULT_EPOLL_WAIT, EINTR))
        return -1;
    return (int)syscall(SYS_epoll_pwait, epoll_fd, events, capacity, timeout, NULL, 0);
}

static void stall_at_times(void)
{
    if (fault_strikes(FAULT_STALL))
        syscall(SYS_nanosleep, &(struct timespec){.tv_nsec = 200000}, NULL);
}

ssize_t send(int fd, const void *bytes, size_t length, int flags)
{
    stall_at_times();
    return syscall(SYS_sendto, fd, bytes, length, flags, NULL, 0);
}

ssize_t sendmsg(int fd, const struct msghdr *message, int flags)
{
    stall_at_times();
    return syscall(SYS_sendmsg, fd, message, flags);
}
