/* A call that is slow in the kernel starts no queue, which would slow down and fail the others. */
#include <limits.h>
#include <sys/syscall.h>

#include "io/helpers.h"

static atomic_int stall_ms;
static atomic_bool is_stalled, may_go_on;

/* Stalls one call. The library's writes to a file or a device go through this. */
/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's are reserved. */
ssize_t writev(int fd, const struct iovec *iov, int count)
{
    for (int left = atomic_exchange(&stall_ms, 0); left && !may_go_on; left--) {
        is_stalled = true;
        usleep(1000);
    }
    return syscall(SYS_writev, fd, iov, count);
}

static void *write_a_byte(void *fd)
{
    return as_pointer(sfiber_write(as_int(fd), "x", 1, SFIBER_NEVER));
}

static sfiber_task *start_stalled_write(int fd, int ms)
{
    sfiber_task *task;
    sfiber_attr elsewhere = {.worker = SFIBER_ON_WORKER(1)};
    stall_ms = ms;
    ck_assert_int_eq(sfiber_spawn(&task, &elsewhere, write_a_byte, as_pointer(fd)), 0);
    while (!is_stalled)
        sfiber_yield();
    return task;
}

TASK_TEST(a_try_succeeds_where_no_write_had_to_wait_for_room, .workers = 2)
{
    int ends[2];
    make_pair(TERMINAL, ends);
    sfiber_task *slow = start_stalled_write(ends[1], 100);
    sfiber_task *patient = start_on(0, write_a_byte, as_pointer(ends[1]));
    ck_assert_int_eq(sfiber_write(ends[1], "x", 1, SFIBER_NOW), 1);
    ck_assert_int_eq(finish(slow) + finish(patient), 2);
    close_pair(ends);
}

TASK_TEST(writes_to_a_named_file_are_on_the_pool_together, .workers = 2)
{
    char name[] = "/tmp/sfiber-queueing-XXXXXX";
    int file = mkstemp(name);
    ck_assert_int_ge(file, 0);
    sfiber_task *slow = start_stalled_write(file, INT_MAX);
    ssize_t put = sfiber_write(file, "x", 1, sfiber_after_ms(3000));
    may_go_on = true;
    unlink(name);
    ck_assert_int_eq(put + finish(slow), 2);
    ck_assert_int_eq(lseek(file, 0, SEEK_END), 2);
    sfiber_close(file);
}

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_try_succeeds_where_no_write_had_to_wait_for_room);
    tcase_add_test(tests, writes_to_a_named_file_are_on_the_pool_together);
}
