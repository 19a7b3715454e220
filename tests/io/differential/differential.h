/*
 * Plays seeded scripts on a pair of descriptors twice, through libc on threads and through a table
 * of calls in tasks, and compares every result and the step at which each call returned.
 * Two scripts in three also set socket options, modes and open flags, and use closed numbers.
 *
 * SFIBER_DIFFERENTIAL_SEED gives the first seed, and SFIBER_DIFFERENTIAL_SCRIPTS the number of
 * scripts for each medium.
 */
#ifndef TESTS_IO_DIFFERENTIAL_DIFFERENTIAL_H
#define TESTS_IO_DIFFERENTIAL_DIFFERENTIAL_H

#include <poll.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include "support/test.h"

/* Each has the contract of libc's: it blocks, heeds SO_RCVTIMEO and SO_SNDTIMEO, and sets errno. */
struct calls {
    ssize_t (*read)(int fd, void *buf, size_t len);
    ssize_t (*readv)(int fd, const struct iovec *iov, int count);
    ssize_t (*pread)(int fd, void *buf, size_t len, off_t offset);
    ssize_t (*recv)(int fd, void *buf, size_t len, int flags);
    ssize_t (*recvfrom)(int fd, void *buf, size_t len, int flags, struct sockaddr *addr,
                        socklen_t *addr_len);
    ssize_t (*recvmsg)(int fd, struct msghdr *msg, int flags);
    ssize_t (*write)(int fd, const void *buf, size_t len);
    ssize_t (*writev)(int fd, const struct iovec *iov, int count);
    ssize_t (*pwrite)(int fd, const void *buf, size_t len, off_t offset);
    ssize_t (*send)(int fd, const void *buf, size_t len, int flags);
    ssize_t (*sendto)(int fd, const void *buf, size_t len, int flags, const struct sockaddr *addr,
                      socklen_t addr_len);
    ssize_t (*sendmsg)(int fd, const struct msghdr *msg, int flags);
    ssize_t (*sendfile)(int out_fd, int in_fd, off_t *offset, size_t len);
    int (*poll)(struct pollfd *fds, nfds_t count, int timeout_ms);
    int (*close)(int fd);
    int (*accept)(int fd, struct sockaddr *addr, socklen_t *addr_len);
    int (*connect)(int fd, const struct sockaddr *addr, socklen_t addr_len);
    bool are_libcs; /* so scripts may splice, and do what docs/io.md lists as differences */
};

/* libc's names, and so whatever the program has put in their place. */
extern const struct calls libc_calls;

enum medium {
    MEDIUM_TCP,
    MEDIUM_UDP,
    MEDIUM_UNIX_STREAM,
    MEDIUM_UNIX_DGRAM,
    MEDIUM_UNIX_SEQPACKET,
    MEDIUM_PIPE,
    MEDIUM_FIFO,
    MEDIUM_FILE,
    MEDIUM_TCP_LISTENER, /* and a socket that is yet to connect */
    MEDIUM_UNIX_LISTENER,
    MEDIA
};

/* Call it outside a task. Returns NULL, or the account of the first script that differs. */
const char *compare_with_libc(const struct calls *in_tasks, enum medium medium);

#endif
