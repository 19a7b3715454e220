/*
 * -ETIMEDOUT from a socket has two meanings: the caller's deadline passed, or the kernel gave the
 * connection up. sfiber-openssl includes this too, so it uses only the public API.
 */
#ifndef SF_IO_TIMEOUT_H
#define SF_IO_TIMEOUT_H

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <sfiber/clock.h>

/* What the kernel itself reports for a dead peer, if a router has told it so. */
#define SF_PEER_IS_DEAD (-EHOSTUNREACH)

/* A connection that closed in order has no data or keepalive probe left unanswered. */
static inline bool sf_tcp_was_broken(int fd)
{
    struct tcp_info info = {0};
    int unanswered = 0;
    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info}) ||
        info.tcpi_state != TCP_CLOSE)
        return false;
    return info.tcpi_probes || (ioctl(fd, TIOCOUTQ, &unanswered) == 0 && unanswered);
}

/* For a read or write that returned -ETIMEDOUT. Returns that again only if the deadline was the
 * cause, and otherwise the connection's error. */
static inline int sf_explain_timeout(int fd, sfiber_time deadline)
{
    if (sfiber_now() < deadline)
        return SF_PEER_IS_DEAD;
    if (!sf_tcp_was_broken(fd))
        return -ETIMEDOUT;
    /* A reset may have come just after the deadline. */
    int pending = 0;
    getsockopt(fd, SOL_SOCKET, SO_ERROR, &pending, &(socklen_t){sizeof pending});
    return pending && pending != ETIMEDOUT ? -pending : SF_PEER_IS_DEAD;
}

#endif
