/* Single system calls in our error convention, some of which not every libc has. */
#ifndef SF_IO_KERNEL_H
#define SF_IO_KERNEL_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <sys/uio.h>

/* As an offset: the file's own position, which then advances. */
#define SF_AT_POSITION ((off_t) - 1)

struct sf_file_status {
    mode_t type; /* S_IFREG and the like */
    off_t size;  /* of a regular file */
    uint64_t inode;
    bool has_name; /* in a directory, which a memfd never has */
};

/* Never waits for a file server. Returns 0, or a negative errno value. */
int sf_file_status(int fd, struct sf_file_status *status);

/* One vector read or write. Returns the bytes moved, or a negative errno value. */
ssize_t sf_read_or_write(bool writing, int fd, const struct iovec *iov, int count, off_t offset);

/* The same with RWF_NOWAIT: -EOPNOTSUPP where the file or the kernel lacks that. */
ssize_t sf_read_or_write_now(bool writing, int fd, const struct iovec *iov, int count,
                             off_t offset);

/* The events of `fd` that are ready now, as poll(2) gives them, or a negative errno value:
 * -EBADF if it is not open. */
int sf_ready_events(int fd, short events);

/* The value of an integer option of level SOL_SOCKET, or a negative errno value. */
int sf_socket_option(int fd, int name);

#endif
