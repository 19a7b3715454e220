/* Listening, accepting, connecting, datagrams and messages. */
#include <netinet/tcp.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/un.h>

#include "io/helpers.h"

static const struct {
    const char *listen_on, *dial, *shown;
} hosts[] = {
    {NULL, "127.0.0.1", "127.0.0.1"},
    {"localhost", "localhost", "127.0.0.1"},
    {"127.0.0.2", "127.0.0.2", "127.0.0.2"},
    {"::1", "::1", "[::1]"},
};
enum {
    IPV4_HOSTS = 3
};

static int option(int fd, int level, int name)
{
    int value = -1;
    ck_assert_int_eq(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}), 0);
    return value;
}

TASK_TEST(a_connection_is_made_and_described, .workers = 2)
{
    char text[SFIBER_ADDRESS_MAX], expected[SFIBER_ADDRESS_MAX];
    /* "localhost" may mean ::1 as well, where another program could have the same port. */
    int reserved = reserve_port();
    int listener = sfiber_listen(hosts[variant].listen_on, port_of(reserved), NULL);
    int port = sfiber_local_address(listener, text, sizeof text);
    snprintf(expected, sizeof expected, "%s:%d", hosts[variant].shown, port);
    ck_assert_str_eq(text, expected);
    ck_assert_int_eq(sfiber_local_address(listener, text, strlen(expected)), -ERANGE);
    ck_assert_int_eq(sfiber_peer_address(listener, text, sizeof text), -ENOTCONN);
    ck_assert_int_eq(sfiber_accept(listener, NULL, NULL, soon()), -ETIMEDOUT);

    sfiber_task *acceptor = start_on(1, accept_one, as_pointer(listener));
    int ends[2] = {sfiber_dial(hosts[variant].dial, port, SFIBER_NEVER), (int)finish(acceptor)};
    ck_assert_int_eq(sfiber_peer_address(ends[0], text, sizeof text), port);
    ck_assert_str_eq(text, expected);
    ck_assert_int_eq(sfiber_peer_address(ends[1], text, sizeof text), port_of(ends[0]));
    ck_assert(!is_blocking(ends[0]) && !is_blocking(ends[1]) && !is_blocking(listener));
    assert_writes(ends[0], "hello");
    assert_reads(ends[1], "hello");
    close_pair(ends);
    close_pair((int[]){listener, reserved});
}

TASK_TEST(listen_honours_its_flags, .workers = 1)
{
    sfiber_listen_attr attr = {.flags = SFIBER_LISTEN_REUSE_PORT | SFIBER_LISTEN_NO_DELAY};
    int listener = sfiber_listen(NULL, 0, &attr), port = port_of(listener);
    ck_assert_int_eq(sfiber_listen(NULL, port, NULL), -EADDRINUSE);
    ck_assert_int_eq(sfiber_close(sfiber_listen(NULL, port, &attr)), 0);

    struct sockaddr_in peer;
    socklen_t len = sizeof peer;
    int ends[2] = {sfiber_dial("127.0.0.1", port, SFIBER_NEVER)};
    ck_assert_int_eq(sfiber_accept(listener, (struct sockaddr *)&peer, NULL, soon()), -EINVAL);
    ends[1] = sfiber_accept(listener, (struct sockaddr *)&peer, &len, SFIBER_NEVER);
    ck_assert_int_eq(ntohs(peer.sin_port), port_of(ends[0]));
    ck_assert_int_eq(option(ends[1], IPPROTO_TCP, TCP_NODELAY), 1);
    ck_assert_int_eq(sfiber_accept(ends[1], NULL, NULL, SFIBER_NEVER), -EINVAL);
    close_pair(ends);
    sfiber_close(listener);
}

START_TEST(an_ipv6_listener_takes_ipv4_unless_told_not_to)
{
    sfiber_listen_attr only = {.flags = SFIBER_LISTEN_IPV6_ONLY};
    ck_assert_int_eq(option(sfiber_listen("::1", 0, &only), IPPROTO_IPV6, IPV6_V6ONLY), 1);
    ck_assert_int_ge(sfiber_listen("::ffff:127.0.0.1", 0, NULL), 0);
    ck_assert_int_eq(sfiber_listen("::ffff:127.0.0.1", 0, &only), -EINVAL);
}
END_TEST

START_TEST(listen_and_addresses_refuse_bad_arguments)
{
    char text[SFIBER_ADDRESS_MAX];
    int ends[2];
    ck_assert_int_eq(sfiber_listen("not an address", 0, NULL), -EINVAL);
    ck_assert_int_eq(sfiber_listen("", 0, NULL), -EINVAL);
    ck_assert_int_eq(sfiber_listen(NULL, 0, &(sfiber_listen_attr){.flags = 0x100}), -EINVAL);
    ck_assert_int_eq(sfiber_listen(NULL, 0, &(sfiber_listen_attr){.backlog = -1}), -EINVAL);
    ck_assert_int_eq(sfiber_listen(NULL, 0, &(sfiber_listen_attr){.reserved[3] = 1}), -EINVAL);
    make_pair(PIPE, ends);
    ck_assert_int_eq(sfiber_local_address(ends[0], text, sizeof text), -ENOTSOCK);
    ck_assert_int_eq(sfiber_local_address(-1, text, sizeof text), -EBADF);
    ck_assert_int_eq(sfiber_local_address(ends[0], NULL, 0), -EINVAL);
}
END_TEST

static int connect_to_port(int fd, int port, sfiber_time deadline)
{
    struct sockaddr_in address = loopback(port);
    return sfiber_connect(fd, (struct sockaddr *)&address, sizeof address, deadline);
}

static int bound_socket(int type)
{
    int fd = make_socket(AF_INET, type);
    struct sockaddr_in address = loopback(0);
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&address, sizeof address), 0);
    return fd;
}

TASK_TEST(blocking_sockets_connect_and_accept, .workers = 1)
{
    int listener = bound_socket(SOCK_STREAM), port = port_of(listener);
    int client = make_socket(AF_INET, SOCK_STREAM);
    ck_assert_int_eq(connect_to_port(client, port, SFIBER_NEVER), -ECONNREFUSED);
    ck_assert_int_eq(sfiber_accept(listener, NULL, NULL, SFIBER_NEVER), -EINVAL);
    listen(listener, 1);
    sfiber_task *acceptor = start_on(0, accept_one, as_pointer(listener));
    ck_assert_int_eq(connect_to_port(client, port, SFIBER_NEVER), 0);
    ck_assert(is_blocking(client));
    ck_assert_int_eq(connect_to_port(client, port, SFIBER_NEVER), -EISCONN);
    ck_assert_int_eq(sfiber_connect(client, NULL, 0, SFIBER_NEVER), -EINVAL);
    close_pair((int[]){client, (int)finish(acceptor)});

    acceptor = start_on(0, accept_one, as_pointer(listener));
    sfiber_close(listener);
    ck_assert_int_eq(finish(acceptor), -EBADF);
}

TASK_TEST(a_connect_that_timed_out_can_be_resumed, .workers = 1)
{
    int listener = bound_socket(SOCK_STREAM), port = port_of(listener);
    listen(listener, 0);
    int first = sfiber_dial("127.0.0.1", port, SFIBER_NEVER);
    ck_assert_int_eq(sfiber_wait_fd(listener, POLLIN, SFIBER_NEVER), POLLIN);
    int second = make_socket(AF_INET, SOCK_STREAM);
    ck_assert_int_eq(connect_to_port(second, port, soon()), -ETIMEDOUT);
    close_pair((int[]){first, sfiber_accept(listener, NULL, NULL, SFIBER_NEVER)});
    ck_assert_int_eq(connect_to_port(second, port, SFIBER_NEVER), 0);
    close_pair((int[]){second, listener});
}

static _Thread_local int polls;

int epoll_wait(int poller, struct epoll_event *events, int capacity, int ms)
{
    polls++;
    return epoll_pwait(poller, events, capacity, ms, NULL);
}

static uint64_t count_switches(void)
{
    sfiber_stats stats;
    ck_assert_int_eq(sfiber_get_stats(&stats), 0);
    return stats.switches;
}

/* A task that spins adds switches, and a worker that spins adds polls. A stall adds neither, but
 * it can use up the whole sleep. */
static void assert_idle(void)
{
    for (polls = 0; polls == 0;) {
        uint64_t before = count_switches();
        ck_assert_int_eq(sfiber_sleep_until(sfiber_after_ms(300)), 0);
        ck_assert_uint_lt(count_switches() - before, 100);
        ck_assert_int_lt(polls, 100);
    }
}

static void *connect_first_to_second(void *fds)
{
    return as_pointer(connect_to_port(((int *)fds)[0], port_of(((int *)fds)[1]), SFIBER_NEVER));
}

enum {
    PLAINLY,
    WITH_THE_ERROR_TAKEN,
    AFTER_AN_EARLY_SHUTDOWN, /* which makes the socket report a hang-up all along */
    WAYS_TO_SHUT_DOWN
};

TASK_TEST(a_shutdown_ends_a_connect, .workers = 1)
{
    int listener = bound_socket(SOCK_STREAM), port = port_of(listener);
    listen(listener, 0);
    int first = sfiber_dial("127.0.0.1", port, SFIBER_NEVER);
    ck_assert_int_eq(sfiber_wait_fd(listener, POLLIN, SFIBER_NEVER), POLLIN);
    int fds[] = {make_socket(AF_INET, SOCK_STREAM), listener};
    if (variant == AFTER_AN_EARLY_SHUTDOWN)
        shutdown(fds[0], SHUT_RDWR);
    sfiber_task *waiting = start_on(0, connect_first_to_second, fds);
    assert_idle();

    ck_assert_int_eq(shutdown(fds[0], SHUT_RDWR), 0);
    if (variant == WITH_THE_ERROR_TAKEN)
        ck_assert_int_eq(option(fds[0], SOL_SOCKET, SO_ERROR), ECONNRESET);
    close_pair((int[]){first, sfiber_accept(listener, NULL, NULL, SFIBER_NEVER)});
    ck_assert_int_eq(finish(waiting),
                     variant == WITH_THE_ERROR_TAKEN ? -ECONNABORTED : -ECONNRESET);
    ck_assert_int_eq(connect_to_port(fds[0], port, SFIBER_NEVER), 0);
    close_pair(fds);
}

static struct sockaddr_un unix_name = {.sun_family = AF_UNIX};
static socklen_t unix_name_len;

static int connect_to_name(int fd, sfiber_time deadline)
{
    return sfiber_connect(fd, (struct sockaddr *)&unix_name, unix_name_len, deadline);
}

static void *connect_patiently(void *fd)
{
    return as_pointer(connect_to_name(as_int(fd), SFIBER_NEVER));
}

static int named_socket(int type)
{
    int len = snprintf(unix_name.sun_path + 1, 64, "sfiber-test-%d", getpid());
    unix_name_len = offsetof(struct sockaddr_un, sun_path) + 1 + len;
    int fd = make_socket(AF_UNIX, type);
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&unix_name, unix_name_len), 0);
    return fd;
}

static ssize_t send_to_name(int fd, sfiber_time deadline)
{
    return sfiber_sendto(fd, "x", 1, 0, (struct sockaddr *)&unix_name, unix_name_len, deadline);
}

static void *send_patiently(void *fd)
{
    return as_pointer(send_to_name(as_int(fd), SFIBER_NEVER));
}

TASK_TEST(sendto_waits_for_room_in_a_queue_that_others_filled, .workers = 1)
{
    int receiver = named_socket(SOCK_DGRAM);
    for (ssize_t sent = 1; sent == 1;) {
        int other = make_socket(AF_UNIX, SOCK_DGRAM);
        sent = send_to_name(other, SFIBER_NOW);
        sfiber_close(other);
    }
    int fd = make_socket(AF_UNIX, SOCK_DGRAM);
    sfiber_task *sender = start_on(0, send_patiently, as_pointer(fd));
    assert_idle();
    assert_reads(receiver, "x");
    ck_assert_int_eq(finish(sender), 1);
    close_pair((int[]){receiver, fd});
}

TASK_TEST(connect_waits_for_room_in_a_unix_backlog, .workers = 1)
{
    char text[SFIBER_ADDRESS_MAX];
    int listener = named_socket(SOCK_STREAM), clients[3];
    listen(listener, 0);
    for (int i = 0; i < 3; i++)
        clients[i] = make_socket(AF_UNIX, SOCK_STREAM);
    ck_assert_int_eq(connect_to_name(clients[0], SFIBER_NEVER), 0);
    ck_assert_int_eq(connect_to_name(clients[1], soon()), -ETIMEDOUT);

    sfiber_task *patient = start_on(0, connect_patiently, as_pointer(clients[1]));
    sfiber_task *closed = start_on(0, connect_patiently, as_pointer(clients[2]));
    sfiber_close(clients[2]);
    ck_assert_int_eq(finish(closed), -EBADF);
    sfiber_close(sfiber_accept(listener, NULL, NULL, SFIBER_NEVER));
    ck_assert_int_eq(finish(patient), 0);

    ck_assert_int_eq(sfiber_peer_address(clients[1], text, sizeof text), 0);
    ck_assert(text[0] == '@' && strcmp(text + 1, unix_name.sun_path + 1) == 0);
    ck_assert_int_eq(sfiber_local_address(clients[1], text, sizeof text), 0);
    ck_assert_str_eq(text, "");
    close_pair(clients);
    sfiber_close(listener);
}

static int accept_calls;

static void *accept_naively(void *listener)
{
    int fd;
    do {
        accept_calls++;
        fd = sfiber_accept(as_int(listener), NULL, NULL, SFIBER_NEVER);
    } while (fd < 0);
    return as_pointer(fd);
}

TASK_TEST(accept_outlasts_the_descriptor_limit_without_spinning, .workers = 1)
{
    int served[2], listener = sfiber_listen(NULL, 0, NULL), port = port_of(listener);
    make_pair(TCP, served);
    int client = make_socket(AF_INET, SOCK_STREAM), spare = dup(client);
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){spare + 1, limit.rlim_max});
    ck_assert_int_eq(dup(client), -1);

    ck_assert_int_eq(sfiber_accept(listener, NULL, NULL, soon()), -ETIMEDOUT);
    ck_assert_int_eq(connect_to_port(client, port, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_wait_fd(listener, POLLIN, SFIBER_NEVER), POLLIN);
    ck_assert_int_eq(sfiber_accept(listener, NULL, NULL, soon()), -EMFILE);
    ck_assert_int_eq(sfiber_listen(NULL, 0, NULL), -EMFILE);
    ck_assert_int_eq(sfiber_dial("127.0.0.1", port, SFIBER_NEVER), -EMFILE);

    sfiber_task *acceptor = start_on(0, accept_naively, as_pointer(listener));
    sfiber_task *reader = start_on(0, read_a_byte, as_pointer(served[0]));
    assert_idle();
    assert_writes(served[1], "x");
    ck_assert_int_eq(finish(reader), 1);

    close(spare);
    int accepted = (int)finish(acceptor);
    ck_assert_int_eq(accept_calls, 1);
    assert_writes(client, "still here");
    assert_reads(accepted, "still here");
    setrlimit(RLIMIT_NOFILE, &limit);
    close_pair(served);
    close_pair((int[]){client, accepted});
    sfiber_close(listener);
}

TASK_TEST(acceptors_on_several_workers_take_each_connection_once, .workers = 3)
{
    enum {
        COUNT = 12
    };
    int listener = sfiber_listen(NULL, 0, NULL), clients[COUNT];
    sfiber_task *acceptors[COUNT];
    for (int i = 0; i < COUNT; i++)
        acceptors[i] = start_on(i % 3, accept_one, as_pointer(listener));
    for (int i = 0; i < COUNT; i++)
        clients[i] = sfiber_dial("127.0.0.1", port_of(listener), SFIBER_NEVER);
    for (int i = 0; i < COUNT; i++)
        close_pair((int[]){clients[i], (int)finish(acceptors[i])});
    ck_assert_int_eq(sfiber_accept(listener, NULL, NULL, SFIBER_NOW), -ETIMEDOUT);
    sfiber_close(listener);
}

static void *echo_three_datagrams(void *fd)
{
    for (int i = 0; i < 3; i++) {
        char bytes[64];
        struct sockaddr_storage from;
        socklen_t addr_len = sizeof from;
        ssize_t got = sfiber_recvfrom(as_int(fd), bytes, sizeof bytes, 0, (struct sockaddr *)&from,
                                      &addr_len, SFIBER_NEVER);
        ck_assert_int_eq(sfiber_sendto(as_int(fd), bytes, got, 0, (struct sockaddr *)&from,
                                       addr_len, SFIBER_NEVER),
                         got);
    }
    return NULL;
}

TASK_TEST(datagrams_keep_their_bounds_and_addresses, .workers = 1)
{
    static char oversized[70000];
    struct sockaddr_in ipv4 = loopback(0);
    struct sockaddr_in6 ipv6 = {.sin6_family = AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT};
    struct sockaddr *address = variant ? (struct sockaddr *)&ipv6 : (struct sockaddr *)&ipv4;
    socklen_t len = variant ? sizeof ipv6 : sizeof ipv4;
    int server = make_socket(address->sa_family, SOCK_DGRAM);
    int client = make_socket(address->sa_family, SOCK_DGRAM);
    ck_assert(bind(server, address, len) == 0 && getsockname(server, address, &len) == 0);
    ck_assert_int_eq(sfiber_sendto(client, "x", 1, 0, NULL, 0, SFIBER_NEVER), -EDESTADDRREQ);
    ck_assert_int_eq(sfiber_connect(client, address, len, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_send(client, oversized, sizeof oversized, 0, SFIBER_NEVER), -EMSGSIZE);

    sfiber_task *echo = start_on(0, echo_three_datagrams, as_pointer(server));
    assert_writes(client, "first");
    assert_writes(client, "");
    assert_writes(client, "truncated");
    char bytes[16];
    ck_assert_int_eq(sfiber_wait_fd(client, POLLIN, SFIBER_NEVER), POLLIN);
    ck_assert_int_eq(sfiber_read(client, bytes, 0, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_recv(client, bytes, sizeof bytes, MSG_WAITALL, SFIBER_NEVER), 5);
    assert_reads(client, "");
    ck_assert_int_eq(sfiber_recv(client, bytes, 2, MSG_TRUNC, SFIBER_NEVER), 9);
    finish(echo);
    ck_assert_int_eq(sfiber_recvfrom(client, bytes, 1, 0, address, NULL, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_recvfrom(client, bytes, 1, 0, NULL, NULL, soon()), -ETIMEDOUT);
    close_pair((int[]){server, client});
}

static void *write_in_two_halves(void *fd)
{
    assert_writes(as_int(fd), "abc");
    sfiber_sleep_until(soon());
    assert_writes(as_int(fd), "defg");
    return NULL;
}

TASK_TEST(recv_and_send_honour_their_flags, .workers = 1)
{
    int ends[2];
    char bytes[8] = "";
    make_pair(variant, ends);
    ck_assert_int_eq(sfiber_recv(ends[0], bytes, 6, MSG_DONTWAIT, SFIBER_NEVER), -EAGAIN);
    for (int peek = 0; peek <= MSG_PEEK; peek += MSG_PEEK) {
        sfiber_task *writer = start_on(0, write_in_two_halves, as_pointer(ends[1]));
        ck_assert_int_eq(sfiber_recv(ends[0], bytes, 6, MSG_WAITALL | peek, SFIBER_NEVER), 6);
        ck_assert_str_eq(bytes, "abcdef");
        finish(writer);
        ck_assert_int_eq(sfiber_recv(ends[0], bytes, 8, MSG_WAITALL, soon()), peek ? 7 : 1);
    }

    assert_writes(ends[1], "end");
    shutdown(ends[1], SHUT_WR);
    ck_assert_int_eq(sfiber_recv(ends[0], bytes, 8, MSG_WAITALL | MSG_PEEK, SFIBER_NEVER), 3);
    ck_assert_int_eq(sfiber_recv(ends[0], bytes, 8, MSG_WAITALL, SFIBER_NEVER), 3);

    static char plenty[1 << 20];
    ssize_t put;
    while ((put = sfiber_send(ends[0], plenty, sizeof plenty, MSG_DONTWAIT, SFIBER_NEVER)) > 0)
        continue;
    ck_assert_int_eq(put, -EAGAIN);
    close_pair(ends);
}

union control {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(int))];
};

enum {
    LONG_MESSAGE = 1000000
};

static void *send_itself_with_a_long_message(void *fd)
{
    static char bytes[LONG_MESSAGE];
    union control control = {.header = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    int passed = as_int(fd);
    memcpy(CMSG_DATA(&control.header), &passed, sizeof passed);
    struct iovec iov[] = {{bytes, 10}, {bytes, LONG_MESSAGE - 10}};
    struct msghdr message = {
        .msg_iov = iov, .msg_iovlen = 2, .msg_control = &control, .msg_controllen = sizeof control};
    return as_pointer(sfiber_sendmsg(passed, &message, 0, SFIBER_NEVER));
}

TASK_TEST(a_peek_at_all_ends_at_urgent_data, .workers = 1)
{
    char bytes[10];
    int ends[2];
    make_pair(TCP, ends);
    ck_assert_int_eq(send(ends[1], "abc!", 4, MSG_OOB), 4);
    ck_assert_int_eq(
        sfiber_recv(ends[0], bytes, sizeof bytes, MSG_PEEK | MSG_WAITALL, SFIBER_NEVER), 3);
    sfiber_close(ends[0]);
    sfiber_close(ends[1]);
}

TASK_TEST(a_peek_at_all_goes_on_from_the_peek_offset, .workers = 1)
{
    int ends[2];
    char bytes[8] = "";
    make_pair(UNIX_STREAM, ends);
    ck_assert_int_eq(setsockopt(ends[0], SOL_SOCKET, SO_PEEK_OFF, &(int){0}, sizeof(int)), 0);
    sfiber_task *writer = start_on(0, write_in_two_halves, as_pointer(ends[1]));
    ck_assert_int_eq(sfiber_recv(ends[0], bytes, 7, MSG_PEEK | MSG_WAITALL, SFIBER_NEVER), 7);
    ck_assert_str_eq(bytes, "abcdefg");
    finish(writer);
    close_pair(ends);
}

TASK_TEST(a_read_for_all_that_control_data_ends_fills_every_buffer, .workers = 1)
{
    char first[5], second[20];
    int ends[2];
    make_pair(UNIX_STREAM, ends);
    ck_assert_int_eq(write(ends[1], "abc", 3), 3);
    sfiber_task *sender; /* It runs once the read has taken those, and waits. */
    ck_assert_int_eq(
        sfiber_spawn(&sender, NULL, send_itself_with_a_long_message, as_pointer(ends[1])), 0);
    union control control;
    struct iovec iov[] = {{first, sizeof first}, {second, sizeof second}};
    struct msghdr message = {
        .msg_iov = iov, .msg_iovlen = 2, .msg_control = &control, .msg_controllen = sizeof control};
    ck_assert_int_eq(sfiber_recvmsg(ends[0], &message, MSG_WAITALL, SFIBER_NEVER), 25);
    ck_assert_uint_gt(message.msg_controllen, 0);
    sfiber_cancel(sender);
    ck_assert_int_eq(sfiber_join(sender, NULL, SFIBER_NEVER), 0);
    int passed;
    memcpy(&passed, CMSG_DATA(&control.header), sizeof passed);
    sfiber_close(passed);
    sfiber_close(ends[0]);
    sfiber_close(ends[1]);
}

TASK_TEST(control_data_travels_once_and_arrives_close_on_exec, .workers = 1)
{
    static char bytes[LONG_MESSAGE];
    int ends[2], descriptors = 0;
    make_pair(UNIX_STREAM, ends);
    sfiber_task *sender = start_on(0, send_itself_with_a_long_message, as_pointer(ends[1]));
    for (size_t left = LONG_MESSAGE; left;) {
        union control control;
        struct msghdr message = {.msg_iov = &(struct iovec){bytes, left},
                                 .msg_iovlen = 1,
                                 .msg_control = &control,
                                 .msg_controllen = sizeof control};
        ssize_t got = sfiber_recvmsg(ends[0], &message, MSG_WAITALL, SFIBER_NEVER);
        ck_assert_int_gt(got, 0);
        ck_assert_int_eq(message.msg_flags, 0);
        left -= got;
        if (message.msg_controllen) {
            int passed;
            memcpy(&passed, CMSG_DATA(&control.header), sizeof passed);
            ck_assert_int_eq(fcntl(passed, F_GETFD), FD_CLOEXEC);
            close(passed);
            descriptors++;
        }
    }
    ck_assert_int_eq(finish(sender), LONG_MESSAGE);
    ck_assert_int_eq(descriptors, 1);
    ck_assert_int_eq(sfiber_recvmsg(ends[0], NULL, 0, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_sendmsg(ends[0], NULL, 0, SFIBER_NEVER), -EINVAL);
    close_pair(ends);
}

TASK_TEST(a_reset_reaches_the_reader, .workers = 1)
{
    int ends[2];
    make_pair(TCP, ends);
    sfiber_task *reader = start_on(0, read_a_byte, as_pointer(ends[0]));
    setsockopt(ends[1], SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
    sfiber_close(ends[1]);
    ck_assert_int_eq(finish(reader), -ECONNRESET);
    sfiber_close(ends[0]);
}

static void *receive_eight_bytes(void *fd)
{
    char bytes[8];
    return as_pointer(sfiber_recv(as_int(fd), bytes, sizeof bytes, MSG_WAITALL, SFIBER_NEVER));
}

/* The kernel tells of a reset once, and of an orderly end from then on. */
TASK_TEST(a_reset_behind_a_partial_count_is_not_taken_for_the_end, .workers = 1)
{
    int ends[2];
    make_pair(TCP, ends);
    setsockopt(ends[1], IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    setsockopt(ends[1], SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
    assert_writes(ends[1], "abc");
    sfiber_task *reader = start_on(0, receive_eight_bytes, as_pointer(ends[0]));
    if (variant)
        assert_writes(ends[1], "d");
    sfiber_close(ends[1]);
    ck_assert_int_eq(finish(reader), 3 + variant);
    ck_assert_int_eq(as_int(receive_eight_bytes(as_pointer(ends[0]))), -ECONNRESET);
    sfiber_close(ends[0]);
}

static ssize_t open_fast(int fd, int port, const char *bytes, size_t len)
{
    struct sockaddr_in address = loopback(port);
    return sfiber_sendto(fd, bytes, len, MSG_FASTOPEN, (struct sockaddr *)&address, sizeof address,
                         SFIBER_NEVER);
}

static void *accept_and_read_pattern(void *listener)
{
    void *fd = accept_one(listener), *total = read_pattern(fd);
    sfiber_close(as_int(fd));
    return total;
}

static bool has_fast_open(void)
{
    int reserved = reserve_port(), fd = make_socket(AF_INET, SOCK_STREAM);
    struct sockaddr_in to = loopback(port_of(reserved));
    bool has = sendto(fd, "x", 1, MSG_FASTOPEN | MSG_NOSIGNAL, &to, sizeof to) < 0 &&
               errno == ECONNREFUSED;
    close(fd);
    close(reserved);
    return has;
}

TASK_TEST(fast_open_connects_and_sends_everything, .workers = 1)
{
    static char bytes[LONG_MESSAGE];
    if (!has_fast_open()) {
        skip_test(fast_open_connects_and_sends_everything, "the kernel has Fast Open turned off");
        return;
    }
    int reserved = reserve_port(), port = port_of(reserved), fd = make_socket(AF_INET, SOCK_STREAM);
    ck_assert_int_eq(open_fast(fd, port, "x", 1), -ECONNREFUSED);

    int listener = sfiber_listen(NULL, port, NULL);
    sfiber_task *server = start_on(0, accept_and_read_pattern, as_pointer(listener));
    setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &(int){65536}, sizeof(int));
    fill_pattern(bytes, sizeof bytes, 0);
    ck_assert_int_eq(open_fast(fd, port, bytes, sizeof bytes), sizeof bytes);
    ck_assert_int_eq(connect_to_port(fd, port, SFIBER_NEVER), -EISCONN);
    sfiber_close(fd);
    ck_assert_int_eq(finish(server), sizeof bytes);
    close_pair((int[]){listener, reserved});
}

void add_tests(TCase *tests)
{
    bool ipv6 = has_ipv6();
    tcase_add_loop_test(tests, a_connection_is_made_and_described, 0, IPV4_HOSTS + ipv6);
    tcase_add_test(tests, listen_honours_its_flags);
    if (ipv6)
        tcase_add_test(tests, an_ipv6_listener_takes_ipv4_unless_told_not_to);
    else
        skip_test(an_ipv6_listener_takes_ipv4_unless_told_not_to,
                  "no IPv6 loopback: no test uses it");
    tcase_add_test(tests, listen_and_addresses_refuse_bad_arguments);
    tcase_add_test(tests, blocking_sockets_connect_and_accept);
    tcase_add_test(tests, a_connect_that_timed_out_can_be_resumed);
    tcase_add_loop_test(tests, a_shutdown_ends_a_connect, 0, WAYS_TO_SHUT_DOWN);
    tcase_add_test(tests, sendto_waits_for_room_in_a_queue_that_others_filled);
    tcase_add_test(tests, connect_waits_for_room_in_a_unix_backlog);
    tcase_add_test(tests, accept_outlasts_the_descriptor_limit_without_spinning);
    tcase_add_test(tests, acceptors_on_several_workers_take_each_connection_once);
    tcase_add_loop_test(tests, datagrams_keep_their_bounds_and_addresses, 0, 1 + ipv6);
    tcase_add_loop_test(tests, recv_and_send_honour_their_flags, 0, PIPE);
    tcase_add_test(tests, a_peek_at_all_ends_at_urgent_data);
    add_test_unless(tests, a_peek_at_all_goes_on_from_the_peek_offset, is_emulated(),
                    "qemu-user lacks SO_PEEK_OFF");
    tcase_add_test(tests, a_read_for_all_that_control_data_ends_fills_every_buffer);
    tcase_add_test(tests, control_data_travels_once_and_arrives_close_on_exec);
    tcase_add_test(tests, fast_open_connects_and_sends_everything);
    tcase_add_test(tests, a_reset_reaches_the_reader);
    tcase_add_loop_test(tests, a_reset_behind_a_partial_count_is_not_taken_for_the_end, 0, 2);
}
