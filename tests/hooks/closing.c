/* The hooks' ways to end a descriptor spare the next owner of its number. */
#include "io/closing.h"

#include <dlfcn.h>
#include <stdio.h>

static void by_dup2(int from, int to)
{
    ck_assert_int_eq(dup2(from, to), to);
}

static void by_dup3(int from, int to)
{
    ck_assert_int_eq(dup3(from, to, O_CLOEXEC), to);
}

static void by_close(int from, int to)
{
    ck_assert_int_eq(close(to), 0);
    ck_assert_int_eq(fcntl(from, F_DUPFD, to), to);
}

static void by_fclose(int from, int to)
{
    FILE *stream = fdopen(to, "w");
    ck_assert(stream && fclose(stream) == 0);
    ck_assert_int_eq(fcntl(from, F_DUPFD, to), to);
}

static void (*const ways[])(int from, int to) = {by_dup2, by_dup3, by_close, by_fclose};

TASK_TEST(an_end_outlasts_a_call_under_way, .workers = 2)
{
    ck_assert_int_eq(bytes_for_the_next_owner(variant % LATE_CALLS, ways[variant / LATE_CALLS]), 0);
}

static char megabyte[1 << 20];

static void *write_a_megabyte(void *fd)
{
    return as_pointer(write(as_int(fd), megabyte, sizeof megabyte));
}

static void *send_a_megabyte(void *fd)
{
    int file = make_file(sizeof megabyte);
    /* The hook, and not this program's stand-in. */
    __typeof__(sendfile) *hook = (__typeof__(hook))dlsym(RTLD_NEXT, "sendfile");
    ssize_t sent = hook(as_int(fd), file, &(off_t){0}, sizeof megabyte);
    close(file);
    return as_pointer(sent);
}

/* The close must fall between two pieces, which is up to chance. */
TASK_TEST(a_call_of_many_pieces_ends_with_its_descriptor, .workers = 2)
{
    static char piece[65536];
    for (int round = 0; round < 100; round++) {
        int old[2], fresh[2];
        sfiber_task *task;
        make_pair(variant ? PIPE : UNIX_STREAM, old);
        make_pair(variant ? PIPE : UNIX_STREAM, fresh);
        ck_assert_int_eq(sfiber_spawn(&task, &(sfiber_attr){.worker = SFIBER_ON_WORKER(1)},
                                      variant ? write_a_megabyte : send_a_megabyte,
                                      as_pointer(old[1])),
                         0);
        for (int reads = round % 5; reads >= 0; reads--)
            ck_assert_int_gt(read(old[0], piece, sizeof piece), 0);
        for (sfiber_time end = sfiber_now() + round * 300; sfiber_now() < end;)
            continue;
        by_close(fresh[1], old[1]);
        /* A call that has gone astray may wait there for room. */
        ck_assert_int_eq(sfiber_join(task, NULL, sfiber_after_ms(10000)), 0);
        ck_assert_int_eq(sfiber_read(fresh[0], piece, 1, SFIBER_NOW), -ETIMEDOUT);
        close_pair(old);
        close_pair(fresh);
    }
}

TASK_TEST(fclose_reports_a_failed_flush_and_still_closes, .workers = 1)
{
    FILE *stream = fopen("/dev/full", "w");
    ck_assert(stream && fputs("x", stream) >= 0);
    int fd = fileno(stream);
    ck_assert_int_eq(sfiber_wait_fd(fd, POLLOUT, SFIBER_NOW), POLLOUT);
    ck_assert(fclose(stream) == EOF && errno == ENOSPC);
    ck_assert(close(fd) == -1 && errno == EBADF);
}

static int fail_silently(void *cookie)
{
    (void)cookie;
    return EOF;
}

TASK_TEST(fclose_reports_a_failure_that_has_no_errno, .workers = 1)
{
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.close = fail_silently});
    ck_assert_ptr_nonnull(stream);
    errno = 0;
    ck_assert_int_eq(fclose(stream), EOF);
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, an_end_outlasts_a_call_under_way, 0,
                        LATE_CALLS * (sizeof ways / sizeof ways[0]));
    tcase_add_loop_test(tests, a_call_of_many_pieces_ends_with_its_descriptor, 0, 2);
    tcase_add_test(tests, fclose_reports_a_failed_flush_and_still_closes);
    tcase_add_test(tests, fclose_reports_a_failure_that_has_no_errno);
}
