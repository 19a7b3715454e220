/* The ends of descriptors. A task that waits on one fails with EBADF, as after sfiber_close(). */
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdio_ext.h>

#include "hooks/epoll_sets.h"
#include "hooks/libc.h"
#include "hooks/task.h"
#include "io/result.h"

/* The arguments of whichever call it is. */
struct ending {
    int fd;
    FILE *stream;
    int from, flags;
};

/* Gives libc's result and errno. `closer` returns a negative errno value if it fails. */
static int end_descriptor(struct ending *ending, sf_closer_fn *closer)
{
    int saved_errno = errno;
    bool may_forget = sf_may_forget();
    if (may_forget)
        sf_forget_epoll_set(ending->fd);
    int result = may_forget ? sfiber_hook_close_(ending->fd, closer, ending) : closer(ending);
    errno = result < 0 ? -result : saved_errno;
    return result < 0 ? -1 : result;
}

static sf_closer_fn libc_close, libc_fclose, libc_dup2, libc_dup3;

SF_HOOK(int, close, int fd)
{
    pthread_testcancel();
    return end_descriptor(&(struct ending){.fd = fd}, libc_close);
}
SF_HOOK_ALIAS(__close, close)

SF_HOOK(int, fclose, FILE *stream)
{
    int saved_errno = errno;
    int fd = fileno(stream);
    errno = saved_errno;
    /* A stream of fopencookie() may fail without setting errno. */
    if (fd < 0)
        return SF_LIBC(fclose)(stream);
    /* This may block for long, so it comes while the thread can still be cancelled. */
    int flushed = __fpending(stream) ? sf_result(fflush(stream)) : 0;
    int result = end_descriptor(&(struct ending){.fd = fd, .stream = stream}, libc_fclose);
    if (!flushed)
        return result;
    errno = -flushed;
    return EOF;
}

static bool would_replace(int from, int to)
{
    return from != to && fcntl(from, F_GETFD) >= 0;
}

SF_HOOK(int, dup2, int from, int to)
{
    if (!would_replace(from, to))
        return SF_LIBC(dup2)(from, to);
    return end_descriptor(&(struct ending){.fd = to, .from = from}, libc_dup2);
}
SF_HOOK_ALIAS(__dup2, dup2)

SF_HOOK(int, dup3, int from, int to, int flags)
{
    if ((flags & ~O_CLOEXEC) || !would_replace(from, to))
        return SF_LIBC(dup3)(from, to, flags);
    return end_descriptor(&(struct ending){.fd = to, .from = from, .flags = flags}, libc_dup3);
}

static int libc_close(void *arg)
{
    const struct ending *ending = arg;
    return sf_result(SF_LIBC(close)(ending->fd));
}

static int libc_fclose(void *arg)
{
    const struct ending *ending = arg;
    return sf_result(SF_LIBC(fclose)(ending->stream));
}

static int libc_dup2(void *arg)
{
    const struct ending *ending = arg;
    return sf_result(SF_LIBC(dup2)(ending->from, ending->fd));
}

static int libc_dup3(void *arg)
{
    const struct ending *ending = arg;
    return sf_result(SF_LIBC(dup3)(ending->from, ending->fd, ending->flags));
}
