/* The hooks' ways to end a descriptor spare the next owner of its number. */
#include "io/closing.h"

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
    tcase_add_test(tests, fclose_reports_a_failed_flush_and_still_closes);
    tcase_add_test(tests, fclose_reports_a_failure_that_has_no_errno);
}
