#include "io/kernel.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/result.h"

/* The kernel's struct statx, and its flags. */
struct extended_status {
    uint32_t before_links[4];
    uint32_t links;
    uint32_t owners[2];
    uint16_t mode;
    uint64_t inode;
    uint64_t size;
    uint64_t rest[26];
};
_Static_assert(sizeof(struct extended_status) == 256, "the size is fixed for good");

#define STATUS_AS_CACHED 0x4000 /* AT_STATX_DONT_SYNC */
#define STATUS_FIELDS 0x305     /* STATX_TYPE, STATX_NLINK, STATX_INO and STATX_SIZE */
#define MOVE_NOW 0x8            /* RWF_NOWAIT */

int sf_file_status(int fd, struct sf_file_status *status)
{
    struct extended_status cached;
    if (syscall(SYS_statx, fd, "", AT_EMPTY_PATH | STATUS_AS_CACHED, STATUS_FIELDS, &cached) == 0) {
        *status = (struct sf_file_status){cached.mode & S_IFMT, (off_t)cached.size, cached.inode,
                                          cached.links > 0};
        return 0;
    }
    /* Some sandboxes have no statx. */
    struct stat fresh;
    int err = sf_result(fstat(fd, &fresh));
    if (!err)
        *status = (struct sf_file_status){fresh.st_mode & S_IFMT, fresh.st_size, fresh.st_ino,
                                          fresh.st_nlink > 0};
    return err;
}

ssize_t sf_read_or_write(bool writing, int fd, const struct iovec *iov, int count, off_t offset)
{
    if (offset == SF_AT_POSITION)
        return sf_size_result(writing ? writev(fd, iov, count) : readv(fd, iov, count));
    return sf_size_result(writing ? pwritev(fd, iov, count, offset)
                                  : preadv(fd, iov, count, offset));
}

ssize_t sf_read_or_write_now(bool writing, int fd, const struct iovec *iov, int count, off_t offset)
{
    /* libc's functions come first, because sanitizers watch them. */
#ifdef RWF_NOWAIT
    ssize_t moved = writing ? pwritev2(fd, iov, count, offset, MOVE_NOW)
                            : preadv2(fd, iov, count, offset, MOVE_NOW);
#else
    ssize_t moved =
        syscall(writing ? SYS_pwritev2 : SYS_preadv2, fd, iov, count, offset, 0L, MOVE_NOW);
#endif
    return moved < 0 && errno == ENOSYS ? -EOPNOTSUPP : sf_size_result(moved);
}

int sf_ready_events(int fd, short events)
{
    struct pollfd entry = {.fd = fd, .events = events};
    while (poll(&entry, 1, 0) < 0)
        if (errno != EINTR)
            return -errno;
    return fd < 0 || (entry.revents & POLLNVAL) ? -EBADF : entry.revents;
}

int sf_socket_option(int fd, int name)
{
    int value = 0;
    socklen_t size = sizeof value;
    return getsockopt(fd, SOL_SOCKET, name, &value, &size) ? -errno : value;
}
