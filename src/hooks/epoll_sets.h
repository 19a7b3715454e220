/*
 * Waiting on the program's own epoll sets. A wake is cheapest if the set joins the worker's, but
 * the kernel limits the depth of nested sets and the number that lead to one file. So only a few
 * sets join. One thread waits for the others in poll(), which has no such limit.
 */
#ifndef SF_HOOKS_EPOLL_SETS_H
#define SF_HOOKS_EPOLL_SETS_H

#include <poll.h>

#include "sfiber/clock.h"

/* sfiber_poll(), for entries that may be epoll sets. */
int sf_poll_with_sets(struct pollfd *fds, nfds_t count, sfiber_time deadline);

/* Ends the waits on `fd`, if it is a set. Any thread calls this before it closes a descriptor. */
void sf_forget_epoll_set(int fd);

#endif
