/* Listening and dialling for UDP and Unix sockets, and dialling with options. */
#ifndef SFIBER_ENDPOINT_H
#define SFIBER_ENDPOINT_H

#include <stdint.h>
#include <sys/types.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>
#include <sfiber/net.h>

SFIBER_BEGIN_DECLS

#define SFIBER_DIAL_NO_DELAY 0x1U
#define SFIBER_DIAL_IPV4_ONLY 0x2U
#define SFIBER_DIAL_IPV6_ONLY 0x4U

/* Sets options of a socket that is about to connect. Returns 0, or a negative errno value. */
typedef int sfiber_prepare_fn(int fd, void *arg);

/**
 * sfiber_dial_attr - options of an outgoing socket
 *
 * `flags` combines `SFIBER_DIAL_NO_DELAY` (TCP_NODELAY) with one of `SFIBER_DIAL_IPV4_ONLY` and
 * `SFIBER_DIAL_IPV6_ONLY` (addresses of the other kind are not tried).
 *
 * `keep_alive_s`, from 1 to 32767, makes TCP probe the peer after so many seconds of silence, and
 * again at that interval. 0 means no probes.
 *
 * `local_host` is the numeric address to connect from. Only addresses of its kind are tried. With
 * NULL the kernel chooses.
 *
 * `prepare`, unless it is NULL, is called in the dialling task with each new socket and
 * `prepare_arg`, before the socket is bound or connected. If it fails, so does that attempt. If it
 * throws, every socket of the call is closed.
 *
 * `reserved` must be zero.
 */
typedef struct sfiber_dial_attr {
    unsigned flags;
    unsigned keep_alive_s;
    const char *local_host;
    sfiber_prepare_fn *prepare;
    void *prepare_arg;
    uint64_t reserved[4];
} sfiber_dial_attr;

/**
 * sfiber_dial_tcp - connect to a host by name, over TCP, with options
 *
 * Like sfiber_dial(), which is this call with a NULL `attr`.
 *
 * Returns: The descriptor, or a negative errno value: one of those below, of sfiber_dial() or of
 * `attr->prepare`.
 *
 * Errors:
 *   -EINVAL         `attr` is not valid.
 *   -ENOENT         `host` has no address of the kind that `attr` asks for.
 *   -EADDRNOTAVAIL  `attr->local_host` is not an address of this machine.
 */
SFIBER_API int sfiber_dial_tcp(const char *host, uint16_t port, const sfiber_dial_attr *attr,
                               sfiber_time deadline);

/**
 * sfiber_dial_udp - make a UDP socket that talks to one host
 *
 * Looks `host` up with sfiber_resolve(), and connects the socket to the first address that there is
 * a route to. No handshake tells which address has a listener, so IPv4 comes first. Each
 * sfiber_write() then sends a datagram, and each sfiber_read() takes one from that address alone.
 * If nobody listens, one of those calls fails with -ECONNREFUSED. The socket is non-blocking and
 * close-on-exec, and never its own peer.
 *
 * Returns: The descriptor, or a negative errno value: the one below or one of sfiber_dial_tcp().
 *
 * Errors:
 *   -EINVAL  `attr` has an option of TCP.
 */
SFIBER_API int sfiber_dial_udp(const char *host, uint16_t port, const sfiber_dial_attr *attr,
                               sfiber_time deadline);

/**
 * sfiber_listen_udp - make a UDP socket that receives at an address
 *
 * Takes `host`, `port` and `attr` as sfiber_listen() does. The socket is non-blocking and
 * close-on-exec. It has the port to itself, unless `attr` has `SFIBER_LISTEN_REUSE_PORT`. Any
 * thread may call this; it never waits.
 *
 * There is nothing to accept. On a socket for one address, use sfiber_recvfrom() and
 * sfiber_sendto(). On "0.0.0.0" or "::" such a reply may leave from another address than the
 * request came to, and the client then drops it. There, have the kernel describe each request, and
 * send the description back with the reply. This echo server does so for IPv4, IPv6 and both at
 * once, and answers broadcasts too. It needs `_GNU_SOURCE` and `<netinet/in.h>`.
 *
 *     static int learn_destinations(int fd, bool ipv6)
 *     {
 *         int on = 1;
 *         if (setsockopt(fd, IPPROTO_IP, IP_PKTINFO, &on, sizeof on) < 0 ||
 *             (ipv6 && setsockopt(fd, IPPROTO_IPV6, IPV6_RECVPKTINFO, &on, sizeof on) < 0))
 *             return -errno;
 *         return 0;
 *     }
 *
 *     static void reply_from_destination(struct msghdr *msg)
 *     {
 *         for (struct cmsghdr *c = CMSG_FIRSTHDR(msg); c; c = CMSG_NXTHDR(msg, c)) {
 *             if (c->cmsg_level == IPPROTO_IP && c->cmsg_type == IP_PKTINFO)
 *                 ((struct in_pktinfo *)CMSG_DATA(c))->ipi_ifindex = 0; // any route back
 *             if (c->cmsg_level == IPPROTO_IPV6 && c->cmsg_type == IPV6_PKTINFO) {
 *                 struct in6_pktinfo *info = (struct in6_pktinfo *)CMSG_DATA(c);
 *                 if (IN6_IS_ADDR_MULTICAST(&info->ipi6_addr))
 *                     info->ipi6_addr = in6addr_any;
 *                 if (!IN6_IS_ADDR_LINKLOCAL(&info->ipi6_addr))
 *                     info->ipi6_ifindex = 0;
 *             }
 *         }
 *     }
 *
 *     static ssize_t echo_datagram(int fd)
 *     {
 *         char data[1500];
 *         struct iovec iov = {data, sizeof data};
 *         struct sockaddr_storage peer;
 *         union { char bytes[128]; struct cmsghdr aligned; } control;
 *         struct msghdr msg = {.msg_name = &peer, .msg_namelen = sizeof peer,
 *                              .msg_iov = &iov, .msg_iovlen = 1,
 *                              .msg_control = &control, .msg_controllen = sizeof control};
 *         ssize_t size = sfiber_recvmsg(fd, &msg, 0, SFIBER_NEVER);
 *         if (size < 0)
 *             return size;
 *         iov.iov_len = (size_t)size;
 *         reply_from_destination(&msg);
 *         return sfiber_sendmsg(fd, &msg, 0, SFIBER_NEVER);
 *     }
 *
 * Call the first function before any client learns of the port, and the last in a loop.
 *
 * Returns: The descriptor, or a negative errno value: the one below or one of sfiber_listen().
 *
 * Errors:
 *   -EINVAL  `attr` has a backlog or `SFIBER_LISTEN_NO_DELAY`.
 */
SFIBER_API int sfiber_listen_udp(const char *host, uint16_t port, const sfiber_listen_attr *attr);

/**
 * sfiber_unix_attr - options of a Unix socket
 *
 * `type` is SOCK_STREAM, which 0 stands for, SOCK_SEQPACKET or SOCK_DGRAM.
 *
 * `backlog` is as in sfiber_listen_attr. A datagram socket has none.
 *
 * `mode` is the permission of the socket's file, such as 0660, whatever the umask. The file never
 * has a wider one. 0 leaves it to the umask. An abstract name has no permissions.
 *
 * sfiber_dial_unix() uses `type` alone, so both sides can share one struct. `reserved` must be
 * zero.
 */
typedef struct sfiber_unix_attr {
    int type;
    int backlog;
    mode_t mode;
    uint64_t reserved[4];
} sfiber_unix_attr;

/**
 * sfiber_listen_unix - make a listening Unix socket
 *
 * `path` names a file or, after a leading "@", an abstract address. The socket is non-blocking and
 * close-on-exec. A datagram socket is only bound. Any thread may call this. It waits for nothing
 * but the file system.
 *
 * Closing the socket leaves its file. The next call replaces a socket's file that no socket is
 * bound to, and no other file. If two programs may do that at the same moment, have them take a
 * lock first.
 *
 * Returns: The descriptor, or a negative errno value: one of those below or of socket(2) and
 * bind(2).
 *
 * Errors:
 *   -EINVAL        `path` is NULL, "" or "@", or `attr` is not valid for it.
 *   -ENAMETOOLONG  The file's path, or the name after "@", has more than 107 bytes.
 *   -EADDRINUSE    Another socket is bound there, or the file is not a socket.
 */
SFIBER_API int sfiber_listen_unix(const char *path, const sfiber_unix_attr *attr);

/**
 * sfiber_dial_unix - connect to a Unix socket
 *
 * `path` is as in sfiber_listen_unix(). The call waits if the listener's backlog is full. The
 * socket is non-blocking and close-on-exec. A datagram socket gets an abstract address, so that it
 * can be answered.
 *
 * Returns: The descriptor, or a negative errno value: one of those below or of sfiber_connect().
 *
 * Errors:
 *   -EINVAL        `path` is NULL, "" or "@", or `attr` is not valid.
 *   -ENAMETOOLONG  `path` is too long.
 *   -ENOENT        There is no such file.
 *   -ECONNREFUSED  Nobody listens there.
 *   -EPROTOTYPE    The file belongs to a socket of another type.
 */
SFIBER_API int sfiber_dial_unix(const char *path, const sfiber_unix_attr *attr,
                                sfiber_time deadline);

SFIBER_END_DECLS

#endif
