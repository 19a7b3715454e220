/* The reads and writes that take any kind of descriptor. */
#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "hooks/libc.h"
#include "hooks/pipe.h"
#include "hooks/receive.h"
#include "hooks/socket.h"
#include "hooks/vector.h"
#include "sfiber/io.h"

/* Returns false if the call is left to libc. */
static bool transfer(int fd, short event, const struct iovec *iov, int count, ssize_t *result)
{
    struct sf_hooked_call call;
    enum sf_blocker blocker = sf_hooked_prepare_io(&call, fd, event);
    /* libc answers at once if the buffers are empty or not valid. */
    if (blocker == SF_LEFT_TO_LIBC || sf_size_of_buffers(iov, (size_t)count) <= 0)
        return false;
    if (blocker == SF_BLOCKING_PIPE) {
        *result = sf_pipe_transfer(&call, fd, event, iov, count);
        return true;
    }
    sfiber_time limit = sf_hooked_enter(&call);
    if (event == POLLIN)
        *result = sf_hooked_leave(&call, sf_read_socket_as_libc(fd, iov, count, limit), -EAGAIN);
    else
        *result = sf_hooked_leave_send(&call, fd, 0, sfiber_writev(fd, iov, count, limit));
    return true;
}

SF_HOOK(ssize_t, read, int fd, void *buf, size_t len)
{
    ssize_t result;
    struct iovec iov = {buf, len};
    return transfer(fd, POLLIN, &iov, 1, &result) ? result : SF_LIBC(read)(fd, buf, len);
}
SF_HOOK_ALIAS(__read, read)

/* With a buffer that is too small, libc's own reports it and aborts. */
SF_HOOK(ssize_t, __read_chk, int fd, void *buf, size_t len, size_t room)
{
    return len > room ? SF_LIBC(__read_chk)(fd, buf, len, room) : sf_hook_read(fd, buf, len);
}

SF_HOOK(ssize_t, write, int fd, const void *buf, size_t len)
{
    ssize_t result;
    struct iovec iov = {(void *)buf, len};
    struct sf_hooked_call call;
    /* An empty datagram needs room too. */
    if (!len && sf_hooked_prepare_io(&call, fd, POLLOUT) == SF_BLOCKING_SOCKET)
        return sf_hooked_leave_send(&call, fd, 0, sfiber_write(fd, buf, 0, sf_hooked_enter(&call)));
    return transfer(fd, POLLOUT, &iov, 1, &result) ? result : SF_LIBC(write)(fd, buf, len);
}
SF_HOOK_ALIAS(__write, write)

#define HOOK_VECTORS(name, event)                                                                  \
    SF_HOOK(ssize_t, name, int fd, const struct iovec *iov, int count)                             \
    {                                                                                              \
        ssize_t result;                                                                            \
        return transfer(fd, event, iov, count, &result) ? result : SF_LIBC(name)(fd, iov, count);  \
    }
HOOK_VECTORS(readv, POLLIN)
HOOK_VECTORS(writev, POLLOUT)

/* The offset -1 makes these readv() and writev(). The flags below matter to files alone. */
#define FLAGS_FOR_FILES (RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_APPEND)
#define HOOK_VECTORS_AT(name, event)                                                               \
    SF_HOOK(ssize_t, name, int fd, const struct iovec *iov, int count, off_t offset, int flags)    \
    {                                                                                              \
        ssize_t result;                                                                            \
        if (offset == -1 && !(flags & ~FLAGS_FOR_FILES) &&                                         \
            transfer(fd, event, iov, count, &result))                                              \
            return result;                                                                         \
        return SF_LIBC(name)(fd, iov, count, offset, flags);                                       \
    }
HOOK_VECTORS_AT(preadv2, POLLIN)
HOOK_VECTORS_AT(pwritev2, POLLOUT)
SF_HOOK_ALIAS(preadv64v2, preadv2)
SF_HOOK_ALIAS(pwritev64v2, pwritev2)

/* libc's functions below call its own read() and write(), which no hook can stand in for. */
SF_HOOK(int, eventfd_read, int fd, eventfd_t *value)
{
    if (!sf_is_unheld_task())
        return SF_LIBC(eventfd_read)(fd, value);
    return sf_hook_read(fd, value, sizeof *value) == sizeof *value ? 0 : -1;
}

SF_HOOK(int, eventfd_write, int fd, eventfd_t value)
{
    if (!sf_is_unheld_task())
        return SF_LIBC(eventfd_write)(fd, value);
    return sf_hook_write(fd, &value, sizeof value) == sizeof value ? 0 : -1;
}

int __vasprintf_chk(char **text, int fortify, const char *format, va_list args);

SF_HOOK(int, __vdprintf_chk, int fd, int fortify, const char *format, va_list args)
{
    struct sf_hooked_call call;
    if (sf_hooked_prepare_io(&call, fd, POLLOUT) == SF_LEFT_TO_LIBC)
        return SF_LIBC(__vdprintf_chk)(fd, fortify, format, args);
    char *text;
    int len = __vasprintf_chk(&text, fortify, format, args);
    if (len < 0)
        return -1;
    ssize_t put = 0;
    uint64_t owner = 0;
    for (ssize_t done = 0; done < len && put >= 0; done += put) {
        int err = sf_check_owner(fd, &owner);
        if (err)
            errno = -err;
        put = err ? -1 : sf_hook_write(fd, text + done, (size_t)(len - done));
    }
    free(text);
    return put < 0 ? -1 : len;
}

/* With 0 for `fortify` nothing more is checked. */
SF_HOOK(int, vdprintf, int fd, const char *format, va_list args)
{
    return sf_is_unheld_task() ? sf_hook___vdprintf_chk(fd, 0, format, args)
                               : SF_LIBC(vdprintf)(fd, format, args);
}

SF_HOOK(int, dprintf, int fd, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    int len = sf_hook_vdprintf(fd, format, args);
    va_end(args);
    return len;
}

SF_HOOK(int, __dprintf_chk, int fd, int fortify, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    int len = sf_hook___vdprintf_chk(fd, fortify, format, args);
    va_end(args);
    return len;
}
