/* Reads, writes and connections through the hooks give libc's results. */
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>

#include "hooks/twice.h"

ssize_t __read(int fd, void *buf, size_t len);
ssize_t __write(int fd, const void *buf, size_t len);
ssize_t __send(int fd, const void *buf, size_t len, int flags);
int __connect(int fd, const struct sockaddr *to, socklen_t len);
int __dprintf_chk(int fd, int fortify, const char *format, ...);
ssize_t __read_chk(int fd, void *buf, size_t len, size_t room);
ssize_t __recv_chk(int fd, void *buf, size_t len, size_t room, int flags);
ssize_t __recvfrom_chk(int fd, void *buf, size_t len, size_t room, int flags, struct sockaddr *from,
                       socklen_t *from_len);

enum {
    STREAM_KINDS = FIFO + 1,
    FORMS_FOR_ANY = 5, /* the rest need a socket */
    READ_FORMS = 11,
    WRITE_FORMS = 10,
    BIG = 400000,
};

static ssize_t read_in_form(int form, int fd, char *buf, size_t len)
{
    struct iovec iov[] = {{buf, 2}, {buf + 2, len - 2}};
    struct mmsghdr batch = {.msg_hdr = {.msg_iov = iov, .msg_iovlen = 2}};
    switch (form) {
    case 0:
        return read(fd, buf, len);
    case 1:
        return __read_chk(fd, buf, len, len);
    case 2:
        return readv(fd, iov, 2);
    case 3:
        return preadv2(fd, iov, 2, -1, 0);
    case 4:
        return __read(fd, buf, len);
    case 5:
        return __recv_chk(fd, buf, len, len, 0);
    case 6:
        return recvfrom(fd, buf, len, 0, NULL, NULL);
    case 7:
        return __recvfrom_chk(fd, buf, len, len, 0, NULL, NULL);
    case 8:
        return recvmsg(fd, &batch.msg_hdr, 0);
    case 9:
        return recv(fd, buf, len, 0);
    default:
        return recvmmsg(fd, &batch, 1, 0, NULL) == 1 ? (ssize_t)batch.msg_len : -1;
    }
}

static ssize_t send_as_file(int fd, size_t len)
{
    int file = make_file(len);
    ssize_t done = 0, sent = 0;
    while (done < (ssize_t)len && (sent = sendfile(fd, file, &(off_t){done}, len - done)) > 0)
        done += sent;
    close(file);
    return done ? done : sent;
}

/* `buf` holds the pattern. */
static ssize_t write_in_form(int form, int fd, char *buf, size_t len)
{
    struct iovec iov[] = {{buf, 2}, {buf + 2, len - 2}};
    struct mmsghdr batch = {.msg_hdr = {.msg_iov = iov, .msg_iovlen = 2}};
    switch (form) {
    case 0:
        return write(fd, buf, len);
    case 1:
        return writev(fd, iov, 2);
    case 2:
        return pwritev2(fd, iov, 2, -1, 0);
    case 3:
        return send_as_file(fd, len);
    case 4:
        return __write(fd, buf, len);
    case 5:
        return sendto(fd, buf, len, 0, NULL, 0);
    case 6:
        return sendmsg(fd, &batch.msg_hdr, 0);
    case 7:
        return send(fd, buf, len, 0);
    case 8:
        return __send(fd, buf, len, 0);
    default:
        return sendmmsg(fd, &batch, 1, 0) == 1 ? (ssize_t)batch.msg_len : -1;
    }
}

static int forms_for(int kind, int all)
{
    return kind == TCP || kind == UNIX_STREAM ? all : FORMS_FOR_ANY;
}

TWICE_TEST(every_form_of_read_waits_for_input)
{
    int ends[2];
    make_pair(variant, ends);
    for (int form = 0; form < forms_for(variant, READ_FORMS); form++) {
        char text[8] = "";
        struct partner writer = start_partner(say_hello, as_pointer(ends[1]));
        errno = ERANGE;
        ssize_t got = read_in_form(form, ends[0], text, sizeof text);
        int error = errno;
        ck_assert_msg(got == 5, "form %d: %zd, errno %d", form, got, error);
        ck_assert(error != EDOM && (error == ERANGE || !sfiber_task_self()));
        ck_assert_str_eq(text, "hello");
        ck_assert_int_eq(finish_partner(writer), 5);

        ck_assert(is_blocking(ends[0]));
        fcntl(ends[0], F_SETFL, O_NONBLOCK);
        assert_fails(read_in_form(form, ends[0], text, sizeof text), EAGAIN);
        fcntl(ends[0], F_SETFL, 0);
    }
    close_pair(ends);
}

static void *drain(void *fd)
{
    static char bytes[BIG + 1];
    size_t size = 0;
    for (ssize_t got; (got = read(as_int(fd), bytes + size, sizeof bytes - size)) > 0;)
        size += got;
    assert_pattern(bytes, size, 0);
    return as_pointer((intptr_t)size);
}

static void make_narrow_pair(int kind, int ends[2])
{
    make_pair(kind, ends);
    setsockopt(ends[1], SOL_SOCKET, SO_SNDBUF, &(int){65536}, sizeof(int));
}

TWICE_TEST(every_form_of_write_waits_for_room)
{
    static char bytes[BIG];
    fill_pattern(bytes, BIG, 0);
    for (int form = 0; form < forms_for(variant, WRITE_FORMS); form++) {
        int ends[2];
        make_narrow_pair(variant, ends);
        struct partner reader = start_partner(drain, as_pointer(ends[0]));
        ck_assert_int_eq(write_in_form(form, ends[1], bytes, BIG), BIG);
        ck_assert(is_blocking(ends[1]));
        close(ends[1]);
        ck_assert_int_eq(finish_partner(reader), BIG);
        close(ends[0]);
    }
}

static void set_timeout(int fd, int option)
{
    const struct timeval timeout = {.tv_usec = 10000};
    ck_assert_int_eq(setsockopt(fd, SOL_SOCKET, option, &timeout, sizeof timeout), 0);
}

TWICE_TEST(socket_timeouts_apply)
{
    static char bytes[BIG];
    int ends[2];
    make_narrow_pair(UNIX_STREAM, ends);
    set_timeout(ends[0], SO_RCVTIMEO);
    set_timeout(ends[1], SO_SNDTIMEO);
    for (int form = 0; form < READ_FORMS; form++) {
        sfiber_time start = sfiber_now();
        assert_fails(read_in_form(form, ends[0], bytes, 8), EAGAIN);
        ck_assert_int_ge(sfiber_now() - start, 5000000);
    }
    /* However short, the timeout is only for a wait for room. */
    setsockopt(ends[0], SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){0, 1}, sizeof(struct timeval));
    for (int form = 0; form < WRITE_FORMS; form++)
        ck_assert_int_eq(write_in_form(form, ends[0], bytes, 8), 8);

    ssize_t sent = write(ends[1], bytes, BIG);
    ck_assert(sent > 0 && sent < BIG);
    for (int form = 0; form < WRITE_FORMS; form++)
        assert_fails(write_in_form(form, ends[1], bytes, 8), EAGAIN);
    ck_assert_int_eq(recv(ends[0], bytes, BIG, MSG_WAITALL), sent);
    close_pair(ends);
}

static void *take_all_datagrams(void *fd)
{
    char byte;
    while (recv(as_int(fd), &byte, 1, 0) > 0)
        continue;
    return NULL;
}

TWICE_TEST(calls_with_no_bytes_wait_too)
{
    int ends[2];
    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends), 0);
    while (send(ends[1], "x", 1, MSG_DONTWAIT) == 1)
        continue;
    struct partner reader = start_partner(take_all_datagrams, as_pointer(ends[0]));
    ck_assert_int_eq(write(ends[1], "", 0), 0);
    finish_partner(reader);
    close_pair(ends);

    char byte;
    make_pair(TCP, ends);
    set_timeout(ends[0], SO_RCVTIMEO);
    ck_assert_int_eq(recv(ends[0], &byte, 0, 0), 0);
    close_pair(ends);
}

static volatile sig_atomic_t broken_pipes;

static void count_broken_pipe(int number)
{
    broken_pipes += number == SIGPIPE;
}

TWICE_TEST(a_write_to_nobody_raises_sigpipe)
{
    char bytes[8] = "";
    int ends[2], kind = variant ? PIPE : UNIX_STREAM;
    signal(SIGPIPE, count_broken_pipe);
    make_pair(kind, ends);
    close(ends[0]);
    for (int form = 0; form < forms_for(kind, WRITE_FORMS); form++) {
        assert_fails(write_in_form(form, ends[1], bytes, sizeof bytes), EPIPE);
        ck_assert_int_eq(broken_pipes, form + 1);
    }
    broken_pipes = 0;
    assert_fails(send(ends[1], bytes, 1, MSG_NOSIGNAL), variant ? ENOTSOCK : EPIPE);
    ck_assert_int_eq(broken_pipes, 0);
    close(ends[1]);
}

TWICE_TEST(calls_that_cannot_wait_answer_at_once)
{
    char byte;
    int ends[2], file = make_file(1), unconnected = make_socket(AF_INET, SOCK_STREAM);
    make_pair(PIPE, ends);
    ck_assert_int_eq(read(ends[0], &byte, 0), 0);
    ck_assert_int_eq(pread(file, &byte, 1, 0), 1);
    assert_fails(read(-1, &byte, 1), EBADF);
    assert_fails(read(ends[1], &byte, 1), EBADF);
    assert_fails(write(ends[0], "x", 1), EBADF);
    assert_fails(recv(ends[0], &byte, 1, 0), ENOTSOCK);
    assert_fails(preadv2(ends[0], &(struct iovec){&byte, 1}, 1, 0, 0), ESPIPE);
    assert_fails(read(unconnected, &byte, 1), ENOTCONN);
    assert_fails(accept(unconnected, NULL, NULL), EINVAL);
    close_pair(ends);
    close_pair((int[]){file, unconnected});
}

static void overflow_a_fortified_read(void)
{
    char byte;
    __read_chk(STDIN_FILENO, &byte, 2, 1);
}

START_TEST(fortified_calls_still_catch_overflows)
{
    assert_dies(overflow_a_fortified_read, SIGABRT, "buffer overflow");
}
END_TEST

static void *add_seven(void *fd)
{
    return as_pointer(eventfd_write(as_int(fd), 7));
}

static void *take_count(void *fd)
{
    return as_pointer(eventfd_read(as_int(fd), &(eventfd_t){0}));
}

TWICE_TEST(an_eventfd_is_waited_for)
{
    eventfd_t count;
    int fd = eventfd(0, 0);
    struct partner other = start_partner(add_seven, as_pointer(fd));
    ck_assert(variant ? eventfd_read(fd, &count) == 0
                      : read(fd, &count, sizeof count) == sizeof count);
    ck_assert_int_eq(count, 7);
    finish_partner(other);

    ck_assert_int_eq(eventfd_write(fd, UINT64_MAX - 1), 0);
    other = start_partner(take_count, as_pointer(fd));
    ck_assert(variant ? eventfd_write(fd, 7) == 0
                      : write(fd, &count, sizeof count) == sizeof count);
    ck_assert_int_eq(finish_partner(other), 0);
    close(fd);
}

static void *count_bytes(void *fd)
{
    char bytes[4096];
    intptr_t count = 0;
    for (ssize_t got; (got = read(as_int(fd), bytes, sizeof bytes)) > 0;)
        count += got;
    return as_pointer(count);
}

TWICE_TEST(dprintf_waits_for_room)
{
    int ends[2];
    make_narrow_pair(variant ? PIPE : TCP, ends);
    struct partner reader = start_partner(count_bytes, as_pointer(ends[0]));
    ck_assert_int_eq(dprintf(ends[1], "%*d", BIG, 1), BIG);
    ck_assert_int_eq(__dprintf_chk(ends[1], 1, "%*d", BIG, 2), BIG);
    close(ends[1]);
    ck_assert_int_eq(finish_partner(reader), 2 * BIG);
    close(ends[0]);
}

/* The second half comes once the reader has had time to return too early. */
static void *say_hello_twice(void *fd)
{
    say_hello(fd);
    usleep(5000);
    return say_hello(fd);
}

TWICE_TEST(every_form_of_read_waits_for_the_low_water_mark)
{
    int ends[2];
    make_pair(UNIX_STREAM, ends);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVLOWAT, &(int){8}, sizeof(int));
    for (int form = 0; form < READ_FORMS; form++) {
        char text[16] = "";
        struct partner writer = start_partner(say_hello_twice, as_pointer(ends[1]));
        ck_assert_int_eq(read_in_form(form, ends[0], text, sizeof text), 10);
        ck_assert_str_eq(text, "hellohello");
        finish_partner(writer);
    }
    close_pair(ends);
}

TWICE_TEST(a_received_descriptor_is_close_on_exec_only_if_asked)
{
    union {
        struct cmsghdr head;
        char room[CMSG_SPACE(sizeof(int))];
    } control = {{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    char byte = 0;
    struct iovec iov = {&byte, 1};
    struct msghdr message = {.msg_iov = &iov,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = sizeof control};
    int ends[2], received;
    make_pair(UNIX_STREAM, ends);
    memcpy(CMSG_DATA(&control.head), &ends[1], sizeof(int));
    ck_assert_int_eq(sendmsg(ends[1], &message, 0), 1);
    ck_assert_int_eq(recvmsg(ends[0], &message, variant ? MSG_CMSG_CLOEXEC : 0), 1);
    memcpy(&received, CMSG_DATA(&control.head), sizeof(int));
    ck_assert_int_eq(fcntl(received, F_GETFD), variant ? FD_CLOEXEC : 0);
    close(received);
    close_pair(ends);
}

static int make_listener(int backlog)
{
    struct sockaddr_in address = loopback(0);
    int fd = make_socket(AF_INET, SOCK_STREAM);
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&address, sizeof address), 0);
    ck_assert_int_eq(listen(fd, backlog), 0);
    return fd;
}

static int connect_to(int fd, int port)
{
    struct sockaddr_in address = loopback(port);
    return connect(fd, (struct sockaddr *)&address, sizeof address);
}

static void *dial(void *port)
{
    int fd = make_socket(AF_INET, SOCK_STREAM);
    ck_assert_int_eq(connect_to(fd, as_int(port)), 0);
    ck_assert(is_blocking(fd));
    return as_pointer(fd);
}

TWICE_TEST(accept_waits_and_changes_no_mode)
{
    struct sockaddr_in peer = {0};
    socklen_t len = sizeof peer;
    int listener = make_listener(8);
    struct partner client = start_partner(dial, as_pointer(port_of(listener)));
    int fd = variant
                 ? accept4(listener, (struct sockaddr *)&peer, &len, SOCK_NONBLOCK | SOCK_CLOEXEC)
                 : accept(listener, (struct sockaddr *)&peer, &len);
    int other_end = (int)finish_partner(client);
    ck_assert(len == sizeof peer && ntohs(peer.sin_port) == port_of(other_end));
    ck_assert(is_blocking(listener) && is_blocking(fd) == !variant);
    ck_assert_int_eq(fcntl(fd, F_GETFD), variant ? FD_CLOEXEC : 0);
    set_timeout(listener, SO_RCVTIMEO);
    assert_fails(accept(listener, NULL, NULL), EAGAIN);
    close_pair((int[]){fd, other_end});
    close(listener);
}

TWICE_TEST(connect_fails_and_times_out_as_in_libc)
{
    int full = make_listener(0), refusing = reserve_port();
    int filler = as_int(dial(as_pointer(port_of(full)))), fd = make_socket(AF_INET, SOCK_STREAM);
    ck_assert_int_eq(poll(&(struct pollfd){.fd = full, .events = POLLIN}, 1, -1), 1);
    assert_fails(connect_to(filler, port_of(full)), EISCONN);
    assert_fails(connect_to(fd, port_of(refusing)), ECONNREFUSED);
    set_timeout(fd, SO_SNDTIMEO);
    assert_fails(connect_to(fd, port_of(full)), EINPROGRESS);
    struct sockaddr_in again = loopback(port_of(full));
    assert_fails(__connect(fd, (struct sockaddr *)&again, sizeof again), EALREADY);
    close_pair((int[]){full, refusing});
    close_pair((int[]){filler, fd});
}

enum {
    RIVALS = 4,
    TURNS = 50
};

static void *accept_some(void *listener)
{
    for (int i = 0; i < TURNS; i++) {
        if (close(accept(as_int(listener), NULL, NULL)) != 0)
            return as_pointer(errno);
    }
    return NULL;
}

/* A thread takes connections that the tasks have seen. The dialler shares a worker with them. */
TASK_TEST(rivals_for_a_listener_block_no_worker, .workers = 2)
{
    pthread_t thread;
    sfiber_task *rivals[RIVALS];
    int listener = make_listener(64);
    ck_assert_int_eq(pthread_create(&thread, NULL, accept_some, as_pointer(listener)), 0);
    for (int i = 0; i < RIVALS; i++)
        rivals[i] = start_on(i % 2, accept_some, as_pointer(listener));
    for (int i = 0; i < (RIVALS + 1) * TURNS; i++) {
        char byte;
        int fd = as_int(dial(as_pointer(port_of(listener))));
        ck_assert_int_eq(read(fd, &byte, 1), 0);
        close(fd);
    }
    for (int i = 0; i < RIVALS; i++)
        ck_assert_int_eq(finish(rivals[i]), 0);
    ck_assert_int_eq(finish_partner((struct partner){.thread = thread}), 0);
    close(listener);
}

static void *accept_once(void *listener)
{
    int fd = accept(as_int(listener), NULL, NULL);
    return as_pointer(fd < 0 ? errno : close(fd));
}

/* Takes a connection that a task has seen, before the pool can. Returns that task. */
static sfiber_task *make_a_loser(int listener)
{
    for (;;) {
        sfiber_task *acceptor;
        int client = as_int(dial(as_pointer(port_of(listener))));
        ck_assert_int_eq(sfiber_spawn(&acceptor, NULL, accept_once, as_pointer(listener)), 0);
        sfiber_yield();
        /* The pool may win after all, and this must not block then. */
        fcntl(listener, F_SETFL, O_NONBLOCK);
        int taken = (int)syscall(SYS_accept4, listener, NULL, NULL, 0);
        fcntl(listener, F_SETFL, 0);
        close(client);
        if (taken >= 0) {
            close(taken);
            return acceptor;
        }
        ck_assert_int_eq(finish(acceptor), 0);
    }
}

TASK_TEST(an_accept_that_lost_its_race_leaves_nothing_behind, .workers = 1)
{
    int keeper = reserve_port(), port = port_of(keeper);
    for (int round = 0; round < 10; round++) {
        struct sockaddr_in address = loopback(port);
        int listener = make_socket(AF_INET, SOCK_STREAM), probe = make_socket(AF_INET, SOCK_STREAM);
        setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
        ck_assert_int_eq(bind(listener, (struct sockaddr *)&address, sizeof address), 0);
        ck_assert_int_eq(listen(listener, 4), 0);
        sfiber_task *loser = make_a_loser(listener);
        usleep(round * 500);
        if (variant == 0) {
            close(listener);
            ck_assert_int_eq(finish(loser), EBADF);
            assert_fails(connect_to(probe, port), ECONNREFUSED);
            close(probe);
            continue;
        }
        if (variant == 1) {
            sfiber_cancel(loser);
            ck_assert_int_eq(finish(loser), ECANCELED);
            loser = start_on(0, accept_once, as_pointer(listener));
        }
        ck_assert_int_eq(connect_to(probe, port), 0);
        ck_assert_int_eq(finish(loser), 0);
        close_pair((int[]){listener, probe});
    }
    close(keeper);
}

/* One task has the claim on the listener, and the other pauses until that is over. */
TASK_TEST(a_close_ends_an_accept_that_waits_for_its_rival, .workers = 1)
{
    sfiber_task *rivals[2];
    int listener = make_listener(4), next = make_listener(4);
    int client = as_int(dial(as_pointer(port_of(listener))));
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(sfiber_spawn(&rivals[i], NULL, accept_once, as_pointer(listener)), 0);
    sfiber_yield();
    dup2(next, listener);
    intptr_t first = finish(rivals[0]), second = finish(rivals[1]);
    ck_assert(first == EBADF || second == EBADF);
    close_pair((int[]){listener, next});
    close(client);
}

/* A server at its limit closes a spare descriptor, so that it can turn a client away. */
TASK_TEST(accept_needs_only_one_free_number, .workers = 1)
{
    int listener = make_listener(4), client = as_int(dial(as_pointer(port_of(listener))));
    int spare = dup(listener);
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){(rlim_t)spare + 1, limit.rlim_max});
    assert_fails(accept(listener, NULL, NULL), EMFILE);
    close(spare);
    ck_assert_int_eq(accept(listener, NULL, NULL), spare);
    setrlimit(RLIMIT_NOFILE, &limit);
    close_pair((int[]){listener, client});
    close(spare);
}

static void *print_a_megabyte(void *fd)
{
    return as_pointer(dprintf(as_int(fd), "%*d", 1 << 20, 1) < 0 ? errno : 0);
}

TASK_TEST(dprintf_spares_the_next_owner_of_its_number, .workers = 1)
{
    int ends[2], next = make_file(0);
    make_pair(variant ? PIPE : UNIX_STREAM, ends);
    sfiber_task *printer = start_on(0, print_a_megabyte, as_pointer(ends[1]));
    dup2(next, ends[1]);
    ck_assert_int_eq(finish(printer), EBADF);
    ck_assert_int_eq(lseek(next, 0, SEEK_END), 0);
    close_pair(ends);
    close(next);
}

static void *note_turn(void *had_turn)
{
    *(bool *)had_turn = true;
    return NULL;
}

static ssize_t call_that_need_not_wait(int form, const int ends[2], int other)
{
    struct iovec byte = {&(char){0}, 1};
    if (form == 0)
        return epoll_wait(other, &(struct epoll_event){0}, 1, -1);
    if (form == 1)
        return writev(ends[1], &byte, 1) < 0 ? -1 : readv(ends[0], &byte, 1);
    if (form == 2)
        return vmsplice(ends[1], &byte, 1, 0) < 0 ? -1 : vmsplice(ends[0], &byte, 1, 0);
    return syscall(SYS_write, ends[1], "x", 1) < 0 ? -1 : splice(ends[0], NULL, other, NULL, 1, 0);
}

TASK_TEST(a_loop_that_never_has_to_wait_lets_others_run, .workers = 1)
{
    int ends[2], other = variant ? open("/dev/null", O_WRONLY) : epoll_create1(0);
    bool had_turn = false;
    make_pair(PIPE, ends);
    epoll_ctl(other, EPOLL_CTL_ADD, ends[1], &(struct epoll_event){.events = EPOLLOUT});
    ck_assert_int_eq(sfiber_spawn(NULL, NULL, note_turn, &had_turn), 0);
    for (int i = 0; i < 10000 && !had_turn; i++)
        ck_assert_int_eq(call_that_need_not_wait(variant, ends, other), 1);
    ck_assert(had_turn);
    close_pair(ends);
    close(other);
}

static void *read_some_bytes(void *fd)
{
    for (int i = 0; i < TURNS; i++) {
        char byte;
        if (read(as_int(fd), &byte, 1) != 1)
            return as_pointer(errno);
    }
    return NULL;
}

TASK_TEST(rivals_for_a_fifo_block_no_worker, .workers = 2)
{
    sfiber_task *rivals[RIVALS];
    int ends[2];
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    make_pair(FIFO, ends);
    /* With no number free, the hooks cannot open it again. */
    int lowest_free = dup(ends[0]);
    close(lowest_free);
    if (variant)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){lowest_free, limit.rlim_max});
    for (int i = 0; i < RIVALS; i++)
        rivals[i] = start_on(i % 2, read_some_bytes, as_pointer(ends[0]));
    for (int i = 0; i < RIVALS * TURNS; i++) {
        ck_assert_int_eq(write(ends[1], "x", 1), 1);
        usleep(1);
    }
    for (int i = 0; i < RIVALS; i++)
        ck_assert_int_eq(finish(rivals[i]), 0);
    setrlimit(RLIMIT_NOFILE, &limit);
    close_pair(ends);
}

TASK_TEST(a_waiter_learns_that_its_descriptor_is_gone, .workers = 2)
{
    int ends[2], other = make_file(0);
    make_pair(variant % 2 ? PIPE : TCP, ends);
    sfiber_task *reader = start_on(1, read_some_bytes, as_pointer(ends[0]));

    /* None of these ends it. */
    assert_fails(dup2(INT_MAX, ends[0]), EBADF);
    ck_assert_int_eq(dup2(ends[0], ends[0]), ends[0]);
    /* NOLINTNEXTLINE(*vfork,bugprone-unsafe-functions,cert-msc*): it is under test */
    pid_t child = vfork();
    if (child == 0)
        _exit(close(ends[0])); /* NOLINT(clang-analyzer-unix.Vfork): as real programs do */
    ck_assert_int_eq(sfiber_wait_child(child, NULL, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_join(reader, NULL, soon()), -ETIMEDOUT);

    if (variant / 2 == 0)
        close(ends[0]);
    else if (variant / 2 == 1)
        fclose(fdopen(ends[0], "r")); /* NOLINT(clang-analyzer-unix.Stream): a failure crashes */
    else
        ck_assert_int_eq(variant / 2 == 2 ? dup2(other, ends[0]) : dup3(other, ends[0], 0),
                         ends[0]);
    ck_assert_int_eq(finish(reader), EBADF);
    if (variant / 2 >= 2)
        close(ends[0]);
    close_pair((int[]){ends[1], other});
}

void add_tests(TCase *tests)
{
    add_twice(tests, every_form_of_read_waits_for_input, STREAM_KINDS);
    add_twice(tests, every_form_of_write_waits_for_room, STREAM_KINDS);
    if (!skipped_for_socket_timeouts(socket_timeouts_apply))
        add_twice(tests, socket_timeouts_apply, 1);
    if (!skipped_for_socket_timeouts(calls_with_no_bytes_wait_too))
        add_twice(tests, calls_with_no_bytes_wait_too, 1);
    add_twice(tests, a_write_to_nobody_raises_sigpipe, 2);
    add_twice(tests, calls_that_cannot_wait_answer_at_once, 1);
    tcase_add_test(tests, fortified_calls_still_catch_overflows);
    add_twice(tests, an_eventfd_is_waited_for, 2);
    add_twice(tests, dprintf_waits_for_room, 2);
    add_twice(tests, every_form_of_read_waits_for_the_low_water_mark, 1);
    add_twice(tests, a_received_descriptor_is_close_on_exec_only_if_asked, 2);
    if (!skipped_for_socket_timeouts(accept_waits_and_changes_no_mode))
        add_twice(tests, accept_waits_and_changes_no_mode, 2);
    if (!skipped_for_socket_timeouts(connect_fails_and_times_out_as_in_libc))
        add_twice(tests, connect_fails_and_times_out_as_in_libc, 1);
    tcase_add_test(tests, rivals_for_a_listener_block_no_worker);
    tcase_add_loop_test(tests, an_accept_that_lost_its_race_leaves_nothing_behind, 0, 3);
    tcase_add_test(tests, a_close_ends_an_accept_that_waits_for_its_rival);
    tcase_add_test(tests, accept_needs_only_one_free_number);
    tcase_add_loop_test(tests, dprintf_spares_the_next_owner_of_its_number, 0, 2);
    tcase_add_loop_test(tests, a_loop_that_never_has_to_wait_lets_others_run, 0, 4);
    tcase_add_loop_test(tests, rivals_for_a_fifo_block_no_worker, 0, 2);
    tcase_add_loop_test(tests, a_waiter_learns_that_its_descriptor_is_gone, 0, 8);
}
