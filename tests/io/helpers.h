/* What the I/O tests share. */
#ifndef TESTS_IO_HELPERS_H
#define TESTS_IO_HELPERS_H

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "support/test.h"

/* A test whose body is the first task, on worker 0. `variant` is the index of a loop test. */
#define TASK_TEST(name, ...)                                                                       \
    static void name##_body(int variant);                                                          \
    START_TEST(name)                                                                               \
    {                                                                                              \
        run_task((sfiber_run_attr){__VA_ARGS__}, name##_body, _i);                                 \
    }                                                                                              \
    END_TEST                                                                                       \
    static void name##_body(__attribute__((unused)) int variant)

/* Also asserts that the body leaves no descriptor open. */
void run_task(sfiber_run_attr attr, void (*body)(int), int variant);

/* A deadline for a wait that is meant to time out. */
sfiber_time soon(void);

/* Returns once the new task has had its first turn, and so is inside its first wait. */
sfiber_task *start_on(int worker, sfiber_fn *fn, void *arg);

/* What the task returned, as a number. */
intptr_t finish(sfiber_task *task);

/* Tasks for start_on(). The argument is the descriptor; they return what the call did. */
void *read_a_byte(void *fd);
void *accept_one(void *fd);

static inline void *as_pointer(intptr_t number)
{
    return (void *)number;
}

static inline int as_int(const void *pointer)
{
    return (int)(intptr_t)pointer;
}

/* Connected descriptors, in blocking mode. What is written to ends[1] is read from ends[0]. */
enum kind {
    TCP,
    UNIX_STREAM,
    PIPE,
    FIFO,
    TERMINAL,
    KINDS
};
void make_pair(enum kind kind, int ends[2]);
void close_pair(const int ends[2]);

int make_socket(int family, int type);
struct sockaddr_in loopback(int port);
int port_of(int fd);

/* A socket that keeps other programs off its port, at every address. It never listens, so the port
 * refuses connections except where this program listens on it. */
int reserve_port(void);

/* A nameless file that holds `size` bytes of the pattern. */
int make_file(size_t size);

/* Bytes that tell their position in a stream. */
void fill_pattern(void *buf, size_t len, size_t position);
void assert_pattern(const void *buf, size_t len, size_t position);

/* A task that reads the pattern from a descriptor to its end, and returns its length. */
void *read_pattern(void *fd);

/* Writes until there is no room, and returns the number of bytes. */
size_t fill_up(int fd);

void assert_reads(int fd, const char *text);
void assert_writes(int fd, const char *text);
bool is_blocking(int fd);
bool has_ipv6(void);
int count_descriptors(void);

#endif
