/* Correct uses of descriptors and of the blocking pool, across workers. */
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "scenario.h"

#define ROUNDS 30

static void *echo(void *descriptor)
{
    int fd = (int)(intptr_t)descriptor;
    char buffer[64];
    for (ssize_t got; (got = sfiber_read(fd, buffer, sizeof(buffer), SFIBER_NEVER)) > 0;)
        sfiber_write(fd, buffer, (size_t)got, SFIBER_NEVER);
    sfiber_close(fd);
    return NULL;
}

static void *serve(void *listener)
{
    for (int fd; (fd = sfiber_accept(*(int *)listener, NULL, NULL, SFIBER_NEVER)) >= 0;)
        sfiber_detach(spawn_on(-1, NULL, echo, (void *)(intptr_t)fd));
    return NULL;
}

static void *call(void *port)
{
    for (int i = 0; i < ROUNDS; i++) {
        char reply[4];
        /* The short form is looked up on the pool, but unlike "localhost" never means ::1. */
        int fd = sfiber_dial(i % 8 ? "127.0.0.1" : "127.1", *(uint16_t *)port, SFIBER_NEVER);
        REQUIRE(fd >= 0 && sfiber_write(fd, "ping", 4, SFIBER_NEVER) == 4);
        REQUIRE(sfiber_read(fd, reply, 4, SFIBER_NEVER) == 4 && reply[3] == 'g');
        sfiber_close(fd);
    }
    return NULL;
}

static void *use_sockets(void *unused)
{
    struct sockaddr_in address = {0};
    int listener = sfiber_listen("127.0.0.1", 0, NULL);
    REQUIRE(getsockname(listener, &address, &(socklen_t){sizeof(address)}) == 0);
    uint16_t port = ntohs(address.sin_port);
    sfiber_task *server = spawn_on(1, NULL, serve, &listener);
    sfiber_task *caller = spawn_on(2, NULL, call, &port);
    call(&port);
    join(caller);
    sfiber_cancel(server);
    join(server);
    sfiber_close(listener);
    return unused;
}

SCENARIO(sockets)
{
    run_on_three_workers(use_sockets);
}

static int ends[2];
static long handed_over;

static void *read_until_closed(void *unused)
{
    char byte;
    for (long i = 1; i <= ROUNDS; i++) {
        REQUIRE(sfiber_read(ends[1], &byte, 1, SFIBER_NEVER) == 1 && handed_over == i);
        REQUIRE(sfiber_write(ends[1], &byte, 1, SFIBER_NEVER) == 1);
    }
    REQUIRE(sfiber_read(ends[1], &byte, 1, SFIBER_NEVER) == -EBADF);
    return unused;
}

static void *nothing(void *unused)
{
    return unused;
}

static void *hand_over_and_close(void *unused)
{
    for (int again = 0; again < 3; again++) {
        char byte = 0;
        REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
        sfiber_task *reader = spawn_on(1, NULL, read_until_closed, NULL);
        for (long i = 1; i <= ROUNDS; i++) {
            handed_over = i;
            REQUIRE(sfiber_write(ends[0], &byte, 1, SFIBER_NEVER) == 1);
            REQUIRE(sfiber_read(ends[0], &byte, 1, SFIBER_NEVER) == 1);
        }
        join(spawn_on(1, NULL, nothing, NULL));
        sfiber_close(ends[1]);
        join(reader);
        sfiber_close(ends[0]);
    }
    return unused;
}

SCENARIO(close_under_a_reader)
{
    run_on_three_workers(hand_over_and_close);
}

static void *double_it(void *number)
{
    long *result = malloc(sizeof(*result));
    *result = 2 * *(long *)number;
    usleep(200);
    return result;
}

static void free_both(void *number, void *result)
{
    free(number);
    free(result);
}

static void *call_the_pool(void *unused)
{
    for (long i = 0; i < ROUNDS; i++) {
        void *result;
        long *number = malloc(sizeof(*number));
        *number = i;
        sfiber_time deadline = i % 2 ? SFIBER_NEVER : sfiber_after_ns(200000);
        if (sfiber_call_blocking(double_it, number, &result, free_both, deadline) == 0) {
            REQUIRE(*(long *)result == 2 * i);
            free_both(number, result);
        }

        char start[4];
        int fd = sfiber_open("/proc/self/exe", O_RDONLY, 0, SFIBER_NEVER);
        REQUIRE(sfiber_pread(fd, start, 4, 0, SFIBER_NEVER) == 4 && start[1] == 'E');
        sfiber_close(fd);
    }
    return unused;
}

static void *use_the_pool(void *unused)
{
    sfiber_task *other = spawn_on(1, NULL, call_the_pool, NULL);
    call_the_pool(NULL);
    join(other);
    return unused;
}

SCENARIO(blocking_pool)
{
    run_on_three_workers(use_the_pool);
}

static void *await_signal(void *unused)
{
    sigset_t set;
    siginfo_t info;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    REQUIRE(sfiber_wait_signal(&set, &info, SFIBER_NEVER) >= 0 && info.si_signo == SIGUSR1);
    return unused;
}

static void *send_a_signal(void *unused)
{
    sfiber_task *waiter = spawn_on(1, NULL, await_signal, NULL);
    join(spawn_on(1, NULL, nothing, NULL));
    kill(getpid(), SIGUSR1);
    join(waiter);
    return unused;
}

SCENARIO(signal)
{
    run_on_three_workers(send_a_signal);
}
