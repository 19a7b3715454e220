#include "io/differential/stage.h"

#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/un.h>

#include "io/helpers.h"

enum {
    BUFFER_SIZE = 48 * 1024,
    HIGH_NUMBER = 200,
};

static int keep(struct stage *stage, int fd)
{
    stage->props[stage->prop_count++] = fd;
    return fd;
}

static void connect_to_port_of(int fd, int other)
{
    struct sockaddr_in address = loopback(port_of(other));
    ck_assert_int_eq(connect(fd, (struct sockaddr *)&address, sizeof address), 0);
}

static void make_udp_pair(int ends[2])
{
    struct sockaddr_in any_port = loopback(0);
    for (int i = 0; i < 2; i++) {
        ends[i] = make_socket(AF_INET, SOCK_DGRAM);
        ck_assert_int_eq(bind(ends[i], (struct sockaddr *)&any_port, sizeof any_port), 0);
    }
    connect_to_port_of(ends[0], ends[1]);
    connect_to_port_of(ends[1], ends[0]);
}

/* The address stays ours after the listener has gone. */
static void make_listener_and_client(struct stage *stage, int family)
{
    if (family == AF_INET) {
        struct sockaddr_in address = loopback(port_of(keep(stage, reserve_port())));
        memcpy(&stage->address, &address, stage->address_len = sizeof address);
    } else {
        struct sockaddr_un address = {.sun_family = AF_UNIX};
        snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "sfiber-test-%d", getpid());
        memcpy(&stage->address, &address, stage->address_len = sizeof address);
    }
    int listener = stage->ends[0] = make_socket(family, SOCK_STREAM);
    stage->ends[1] = make_socket(family, SOCK_STREAM);
    setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    ck_assert_int_eq(bind(listener, (struct sockaddr *)&stage->address, stage->address_len), 0);
    ck_assert_int_eq(listen(listener, 0), 0);
}

static void open_ends(struct stage *stage, enum medium medium)
{
    static const int unix_types[MEDIA] = {[MEDIUM_UNIX_STREAM] = SOCK_STREAM,
                                          [MEDIUM_UNIX_DGRAM] = SOCK_DGRAM,
                                          [MEDIUM_UNIX_SEQPACKET] = SOCK_SEQPACKET};
    int *ends = stage->ends;
    if (unix_types[medium]) {
        ck_assert_int_eq(socketpair(AF_UNIX, unix_types[medium], 0, ends), 0);
    } else if (has_listener(medium)) {
        make_listener_and_client(stage, medium == MEDIUM_TCP_LISTENER ? AF_INET : AF_UNIX);
    } else if (medium == MEDIUM_UDP) {
        make_udp_pair(ends);
    } else if (medium == MEDIUM_FILE) {
        ends[0] = make_file(3 * SMALL_MAX);
        ends[1] = dup(ends[0]);
    } else if (medium == MEDIUM_TCP) {
        make_pair(TCP, ends);
    } else {
        make_pair(medium == MEDIUM_PIPE ? PIPE : FIFO, ends);
    }
}

static int replace(int old, int new)
{
    ck_assert_int_ge(new, 0);
    close(old);
    return new;
}

void set_stage(struct stage *stage, const struct script *script)
{
    open_ends(stage, script->medium);
    if (script->reopens) {
        char path[40];
        snprintf(path, sizeof path, "/proc/self/fd/%d", stage->ends[0]);
        stage->ends[0] = replace(stage->ends[0], open(path, script->open_flags));
    }
    for (int i = 0; i < 2; i++) {
        int fd = stage->ends[i] =
            replace(stage->ends[i], fcntl(stage->ends[i], F_DUPFD, HIGH_NUMBER));
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &(int){BUFFER_SIZE}, sizeof(int));
        setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &(int){BUFFER_SIZE}, sizeof(int));
    }
}

void clear_stage(struct stage *stage)
{
    while (stage->prop_count)
        close(stage->props[--stage->prop_count]);
}

void keep_udp_port(struct stage *stage, int end)
{
    int fd = keep(stage, fcntl(stage->ends[end], F_DUPFD, 0));
    connect_to_port_of(fd, fd);
}

void add_client(struct stage *stage)
{
    int fd = make_socket(stage->address.ss_family, SOCK_STREAM | SOCK_NONBLOCK);
    int result = connect(fd, (struct sockaddr *)&stage->address, stage->address_len);
    /* One that found no place would try again on a timer. */
    if (result == 0 || poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, 0) == 1)
        keep(stage, fd);
    else
        close(fd);
}
