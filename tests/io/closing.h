/*
 * A number changes its owner just as a call is about to hand it to the kernel. A test program
 * includes this once, and gives the ways in which it replaces a descriptor.
 */
#ifndef TESTS_IO_CLOSING_H
#define TESTS_IO_CLOSING_H

#include <sys/sendfile.h>
#include <sys/syscall.h>

#include "io/helpers.h"

/* Ample for a replacement that does not wait. One that waits is right however long this is. */
static int longest_delay_ms = 100;

enum late_call {
    SEND_ON_A_WORKER,
    WRITE_ON_THE_POOL,
    SENDFILE_ON_THE_POOL,
    LATE_CALLS
};

static atomic_int call_to_delay = -1;
static atomic_bool call_is_delayed, replaced;

/* Stands for a preemption between the library's last check and its system call. */
static void delay_once(int call)
{
    if (!atomic_compare_exchange_strong(&call_to_delay, &call, -1))
        return;
    call_is_delayed = true;
    for (int ms = 0; ms < longest_delay_ms && !replaced; ms++)
        syscall(SYS_nanosleep, &(struct timespec){.tv_nsec = 1000000}, NULL);
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): libc's names are reserved. */
ssize_t sendmsg(int fd, const struct msghdr *message, int flags)
{
    delay_once(SEND_ON_A_WORKER);
    return syscall(SYS_sendmsg, fd, message, flags);
}

ssize_t writev(int fd, const struct iovec *iov, int count)
{
    delay_once(WRITE_ON_THE_POOL);
    return syscall(SYS_writev, fd, iov, count);
}

ssize_t sendfile(int fd, int from, off_t *offset, size_t len)
{
    delay_once(SENDFILE_ON_THE_POOL);
    return syscall(SYS_sendfile, fd, from, offset, len);
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

struct late_writer {
    enum late_call call;
    int fd, file;
};

static void *write_late(void *arg)
{
    const struct late_writer *writer = arg;
    struct iovec halves[] = {{"o", 1}, {"ld", 2}};
    if (writer->call == SENDFILE_ON_THE_POOL)
        return as_pointer(sfiber_sendfile(writer->fd, writer->file, &(off_t){0}, 3, SFIBER_NEVER));
    return as_pointer(sfiber_writev(writer->fd, halves, 2, SFIBER_NEVER));
}

/* On two workers. Returns how many bytes went astray, once `replace` has made `to` a duplicate of
 * `from`. */
static int bytes_for_the_next_owner(enum late_call call, void (*replace)(int from, int to))
{
    int old[2], fresh[2];
    char bytes[8];
    sfiber_task *task;
    if (call == WRITE_ON_THE_POOL)
        old[0] = dup(old[1] = make_file(0));
    else
        make_pair(UNIX_STREAM, old);
    make_pair(UNIX_STREAM, fresh);
    fcntl(old[1], F_SETFL, O_NONBLOCK);
    struct late_writer writer = {call, old[1], make_file(3)};

    call_to_delay = (int)call;
    sfiber_attr elsewhere = {.worker = SFIBER_ON_WORKER(1)};
    ck_assert_int_eq(sfiber_spawn(&task, &elsewhere, write_late, &writer), 0);
    while (!call_is_delayed)
        sfiber_yield();
    replace(fresh[1], old[1]);
    replaced = true;

    ck_assert_int_eq(finish(task), 3);
    ck_assert_int_ge(fcntl(old[1], F_GETFD), 0);
    ssize_t astray = recv(fresh[0], bytes, sizeof bytes, MSG_DONTWAIT);
    close_pair(old);
    close_pair(fresh);
    sfiber_close(writer.file);
    return astray < 0 ? 0 : (int)astray;
}

#endif
