/* Connecting by name, over TCP and UDP. */
#include <netinet/tcp.h>
#include <stdlib.h>

#include "fiber/undo.h"
#include "net/address.h"
#include "net/endpoint.h"
#include "net/race.h"
#include "net/resolve.h"
#include "sfiber/endpoint.h"
#include "sfiber/io.h"

#define DIAL_FAMILIES (SFIBER_DIAL_IPV4_ONLY | SFIBER_DIAL_IPV6_ONLY)
#define LONGEST_KEEP_ALIVE_S 32767 /* the kernel's limit */

/* It has all that must be given back, since `prepare` may throw. */
struct dial {
    struct sf_undo undo;
    int type;
    const char *host;
    uint16_t port;
    const sfiber_dial_attr *attr;
    sfiber_time deadline;
    struct addrinfo *source; /* NULL unless there is an address to bind */
    struct addrinfo *list;   /* the host's addresses */
    struct sf_race race;
    int unprepared; /* the socket that `prepare` has, or -1 */
    int own_peer;   /* a datagram socket that was given the port which it dialled, or -1 */
};

static bool is_valid_dial(const struct dial *dial)
{
    const sfiber_dial_attr *attr = dial->attr;
    bool tcp = dial->type == SOCK_STREAM;
    return !(attr->flags & ~(DIAL_FAMILIES | (tcp ? SFIBER_DIAL_NO_DELAY : 0))) &&
           (attr->flags & DIAL_FAMILIES) != DIAL_FAMILIES &&
           attr->keep_alive_s <= (tcp ? LONGEST_KEEP_ALIVE_S : 0) &&
           sf_endpoint_reserved_is_zero(attr->reserved);
}

/* Returns the family to dial, which may be AF_UNSPEC, or -EINVAL. */
static int family_to_dial(const struct dial *dial)
{
    int family = AF_UNSPEC;
    if (dial->attr->flags & DIAL_FAMILIES)
        family = dial->attr->flags & SFIBER_DIAL_IPV4_ONLY ? AF_INET : AF_INET6;
    if (!dial->source)
        return family;
    return family == AF_UNSPEC || family == dial->source->ai_family ? dial->source->ai_family
                                                                    : -EINVAL;
}

static int keep_alive(int fd, int seconds)
{
    int err = sf_endpoint_set(fd, IPPROTO_TCP, TCP_KEEPIDLE, seconds);
    if (!err)
        err = sf_endpoint_set(fd, IPPROTO_TCP, TCP_KEEPINTVL, seconds);
    return err ? err : sf_endpoint_set(fd, SOL_SOCKET, SO_KEEPALIVE, true);
}

static int bind_source(int fd, const struct addrinfo *source)
{
    /* Lets connections to different peers share a port. They work without it. */
    (void)sf_endpoint_set(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, true);
    return sf_result(bind(fd, source->ai_addr, source->ai_addrlen));
}

static int open_to_dial(int family, void *context)
{
    struct dial *dial = context;
    const sfiber_dial_attr *attr = dial->attr;
    int fd = sf_endpoint_open(family, dial->type);
    if (fd < 0)
        return fd;
    int err = 0;
    if (attr->flags & SFIBER_DIAL_NO_DELAY)
        err = sf_endpoint_set(fd, IPPROTO_TCP, TCP_NODELAY, true);
    if (!err && attr->keep_alive_s)
        err = keep_alive(fd, (int)attr->keep_alive_s);
    dial->unprepared = fd;
    if (!err && attr->prepare)
        err = attr->prepare(fd, attr->prepare_arg);
    dial->unprepared = -1;
    if (err >= 0 && dial->source)
        err = bind_source(fd, dial->source);
    return sf_endpoint_unless(err, fd);
}

static int connect_datagrams_once(struct dial *dial, const struct addrinfo *address)
{
    int fd = open_to_dial(address->ai_family, dial);
    if (fd < 0)
        return fd;
    return sf_endpoint_unless(sfiber_connect(fd, address->ai_addr, address->ai_addrlen, SFIBER_NOW),
                              fd);
}

static int connect_datagrams(struct dial *dial, const struct addrinfo *address)
{
    int first = connect_datagrams_once(dial, address);
    if (first < 0 || !sf_is_own_peer(first))
        return first;
    /* While the first socket holds the port, the kernel must pick another. */
    dial->own_peer = first;
    int second = connect_datagrams_once(dial, address);
    dial->own_peer = -1;
    sfiber_close(first);
    return second < 0 ? second
                      : sf_endpoint_unless(sf_is_own_peer(second) ? -ECONNREFUSED : 0, second);
}

static int connect_datagrams_to_any(struct dial *dial)
{
    int err = 0;
    for (int round = 0; round < 2; round++) {
        for (const struct addrinfo *address = dial->list; address; address = address->ai_next) {
            if ((address->ai_family == AF_INET) != (round == 0))
                continue;
            int fd = connect_datagrams(dial, address);
            if (fd >= 0)
                return fd;
            err = sf_more_telling_error(err, fd);
        }
    }
    return err;
}

static int resolve_and_connect(void *arg)
{
    struct dial *dial = arg;
    const char *local_host = dial->attr->local_host;
    if (!dial->host || !is_valid_dial(dial))
        return -EINVAL;
    int err = local_host ? sf_parse_address(local_host, 0, dial->type, &dial->source) : 0;
    if (err)
        return err;
    struct addrinfo hints = {
        .ai_family = family_to_dial(dial), .ai_socktype = dial->type, .ai_flags = AI_NUMERICSERV};
    if (hints.ai_family < 0)
        return hints.ai_family;
    struct sf_port_text service = sf_port_text(dial->port);
    err = sfiber_resolve(dial->host, service.digits, &hints, &dial->list, dial->deadline);
    if (err)
        return err;
    return dial->type == SOCK_STREAM ? sf_race_connect(&dial->race, dial->list, dial->deadline)
                                     : connect_datagrams_to_any(dial);
}

static void end_dial(struct sf_undo *undo)
{
    struct dial *dial = SF_CONTAINER_OF(undo, struct dial, undo);
    sf_race_end(&dial->race);
    if (dial->unprepared >= 0)
        sfiber_close(dial->unprepared);
    if (dial->own_peer >= 0)
        sfiber_close(dial->own_peer);
    if (dial->list)
        freeaddrinfo(dial->list);
    if (dial->source)
        freeaddrinfo(dial->source);
    free(dial);
}

static int dial_by_name(int type, const char *host, uint16_t port, const sfiber_dial_attr *attr,
                        sfiber_time deadline)
{
    static const sfiber_dial_attr defaults;
    struct dial *dial = malloc(sizeof *dial);
    if (!dial)
        return -ENOMEM;
    *dial = (struct dial){.undo.run = end_dial,
                          .type = type,
                          .host = host,
                          .port = port,
                          .attr = attr ? attr : &defaults,
                          .deadline = deadline,
                          .race = {.open_socket = open_to_dial, .context = dial},
                          .unprepared = -1,
                          .own_peer = -1};
    int result = sf_call_or_undo(resolve_and_connect, dial, &dial->undo);
    end_dial(&dial->undo);
    return result;
}

int sfiber_dial(const char *host, uint16_t port, sfiber_time deadline)
{
    return dial_by_name(SOCK_STREAM, host, port, NULL, deadline);
}

int sfiber_dial_tcp(const char *host, uint16_t port, const sfiber_dial_attr *attr,
                    sfiber_time deadline)
{
    return dial_by_name(SOCK_STREAM, host, port, attr, deadline);
}

int sfiber_dial_udp(const char *host, uint16_t port, const sfiber_dial_attr *attr,
                    sfiber_time deadline)
{
    return dial_by_name(SOCK_DGRAM, host, port, attr, deadline);
}
