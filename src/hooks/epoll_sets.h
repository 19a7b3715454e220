/*
 * Waiting on the program's own epoll sets. They never join a worker's set, because the kernel
 * limits the depth of nested sets and the number that lead to one file, and the program's
 * epoll_ctl() would pay for ours. One thread waits for them all in poll(), which has no such limit.
 */
#ifndef SF_HOOKS_EPOLL_SETS_H
#define SF_HOOKS_EPOLL_SETS_H

#include <poll.h>

#include "sfiber/clock.h"

/* sfiber_poll(), for entries that may be epoll sets. */
int sf_poll_without_nesting(struct pollfd *fds, nfds_t count, sfiber_time deadline);

/* Ends the waits on `fd`, if it is a set. Any thread calls this before it closes a descriptor. */
void sf_forget_epoll_set(int fd);

#endif
