/* The buffered reader. A loop test's index is its capacity, where 0 means the default. */
#include <netinet/tcp.h>

#include "io/helpers.h"

static sfiber_reader *reader;
static int ends[2];

static void open_reader(size_t capacity)
{
    make_pair(UNIX_STREAM, ends);
    ck_assert_int_eq(sfiber_reader_create(&reader, ends[0], capacity), 0);
}

static void close_reader(void)
{
    sfiber_reader_destroy(reader);
    close_pair(ends);
}

static void assert_record(const char *delimiter, const char *expected)
{
    char got[64] = "";
    size_t len = strlen(expected);
    ck_assert_int_eq(sfiber_reader_read_until(reader, delimiter, got, len, SFIBER_NEVER), len);
    ck_assert_str_eq(got, expected);
}

TASK_TEST(records_are_cut_at_their_delimiters, .workers = 1)
{
    char got[8];
    open_reader(variant);
    assert_writes(ends[1], "one\n\nhead\r\n\r\r\n\r\n12345rest");
    ck_assert_int_eq(sfiber_write(ends[1], "", 1, SFIBER_NEVER), 1);
    assert_record("\n", "one\n");
    assert_record("\n", "\n");
    assert_record("\r\n\r\n", "head\r\n\r\r\n\r\n");
    ck_assert_int_eq(sfiber_reader_read_exact(reader, got, 5, SFIBER_NEVER), 5);
    ck_assert_mem_eq(got, "12345", 5);
    ck_assert_int_eq(sfiber_reader_read_until(reader, "", got, sizeof got, SFIBER_NEVER), 5);
    ck_assert_str_eq(got, "rest");
    ck_assert_uint_eq(sfiber_reader_buffered(reader), 0);
    close_reader();
}

TASK_TEST(a_timeout_or_a_limit_loses_no_bytes, .workers = 1)
{
    char got[16];
    open_reader(variant);
    assert_writes(ends[1], "a line\r");
    ck_assert_int_eq(sfiber_reader_read_until(reader, "\r\n", got, 16, soon()), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_reader_read_exact(reader, got, 8, soon()), -ETIMEDOUT);
    ck_assert_uint_eq(sfiber_reader_buffered(reader), 7);
    assert_writes(ends[1], "\n");
    ck_assert_int_eq(sfiber_reader_read_until(reader, "\r\n", got, 7, SFIBER_NEVER), -EMSGSIZE);
    assert_record("\r\n", "a line\r\n");
    close_reader();
}

TASK_TEST(an_end_in_mid_record_differs_from_a_clean_one, .workers = 1)
{
    char got[16];
    open_reader(variant);
    assert_writes(ends[1], "tail");
    shutdown(ends[1], SHUT_WR);
    ck_assert_int_eq(sfiber_reader_read_until(reader, "\n", got, 16, SFIBER_NEVER), -ENODATA);
    ck_assert_int_eq(sfiber_reader_read_exact(reader, got, 5, SFIBER_NEVER), -ENODATA);
    ck_assert_int_eq(sfiber_reader_read(reader, got, 16, SFIBER_NEVER), 4);
    ck_assert_mem_eq(got, "tail", 4);
    ck_assert_int_eq(sfiber_reader_read_until(reader, "\n", got, 16, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_reader_read_exact(reader, got, 5, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_reader_read(reader, got, 16, SFIBER_NEVER), 0);
    close_reader();
}

enum {
    STREAM_SIZE = 1000000
};

static void *send_stream(void *arg)
{
    static char bytes[STREAM_SIZE];
    fill_pattern(bytes, STREAM_SIZE, 0);
    ck_assert_int_eq(sfiber_write(ends[1], bytes, STREAM_SIZE, SFIBER_NEVER), STREAM_SIZE);
    return arg;
}

TASK_TEST(records_of_any_length_keep_the_stream_exact, .workers = 2)
{
    static char got[STREAM_SIZE];
    open_reader(variant);
    sfiber_task *sender = start_on(1, send_stream, NULL);
    for (size_t total = 0, turn = 1; total < STREAM_SIZE; turn++) {
        size_t len = 1 + turn * turn * 7919 % (turn % 5 ? 300 : 60000);
        len = len < STREAM_SIZE - total ? len : STREAM_SIZE - total;
        sfiber_time deadline = sfiber_after_ns(10000);
        ssize_t taken = turn % 2 ? sfiber_reader_read_exact(reader, got, len, deadline)
                                 : sfiber_reader_read(reader, got, len, deadline);
        if (taken == -ETIMEDOUT)
            continue;
        ck_assert(turn % 2 ? (size_t)taken == len : taken > 0);
        assert_pattern(got, taken, total);
        total += taken;
    }
    finish(sender);
    close_reader();
}

static void *read_a_line(void *arg)
{
    (void)arg;
    char line[16];
    return as_pointer(sfiber_reader_read_until(reader, "\n", line, sizeof line, SFIBER_NEVER));
}

TASK_TEST(misuse_is_refused, .workers = 1)
{
    char got[4];
    sfiber_reader *other;
    open_reader(0);
    ck_assert_int_eq(sfiber_reader_create(NULL, ends[0], 0), -EINVAL);
    ck_assert_int_eq(sfiber_reader_create(&other, -1, 0), -EBADF);
    ck_assert_int_eq(sfiber_reader_create(&other, ends[0], SIZE_MAX), -ENOMEM);
    ck_assert_int_eq(sfiber_reader_read(NULL, got, 1, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_reader_read_exact(reader, NULL, 1, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_reader_read_until(reader, NULL, got, 4, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_reader_read_until(reader, "\r\n", got, 1, SFIBER_NEVER), -EINVAL);
    ck_assert_uint_eq(sfiber_reader_buffered(NULL), 0);
    sfiber_reader_destroy(NULL);

    sfiber_task *first = start_on(0, read_a_line, NULL);
    ck_assert_int_eq(sfiber_reader_read(reader, got, 1, SFIBER_NEVER), -EBUSY);
    sfiber_forget(ends[0]);
    ck_assert_int_eq(finish(first), -EBADF);
    close_reader();
}

static ssize_t read_letter(void *source, void *buf, size_t len, sfiber_time deadline)
{
    const char **next = source;
    ck_assert(len > 0 && deadline == SFIBER_NEVER);
    if (!**next)
        return 0;
    *(char *)buf = *(*next)++;
    return *(char *)buf == '!' ? -ETIMEDOUT : 1;
}

TASK_TEST(a_function_can_take_the_place_of_the_descriptor, .workers = 1)
{
    const char *next = "one\ntw!o\nrest";
    char got[16];
    ck_assert_int_eq(sfiber_reader_create_from(&reader, NULL, &next, 0), -EINVAL);
    ck_assert_int_eq(sfiber_reader_create_from(&reader, read_letter, &next, variant), 0);
    assert_record("\n", "one\n");
    ck_assert_int_eq(sfiber_reader_read_until(reader, "\n", got, 16, SFIBER_NEVER), -ETIMEDOUT);
    assert_record("\n", "two\n");
    ck_assert_int_eq(sfiber_reader_read_exact(reader, got, 5, SFIBER_NEVER), -ENODATA);
    sfiber_reader_destroy(reader);
}

static ssize_t read_endlessly(void *count, void *buf, size_t len, sfiber_time deadline)
{
    (void)len, (void)deadline;
    ++*(size_t *)count;
    *(char *)buf = 'x';
    return 1;
}

static ssize_t read_long_record(bool exact, sfiber_time deadline)
{
    static char got[STREAM_SIZE];
    return exact ? sfiber_reader_read_exact(reader, got, sizeof got, deadline)
                 : sfiber_reader_read_until(reader, "\n", got, sizeof got, deadline);
}

static void *read_without_deadline(void *exact)
{
    return as_pointer(read_long_record(exact, SFIBER_NEVER));
}

TASK_TEST(a_source_that_never_waits_does_not_hold_the_worker, .workers = 1)
{
    size_t given = 0;
    ck_assert_int_eq(sfiber_reader_create_from(&reader, read_endlessly, &given, 0), 0);
    ck_assert_int_eq(read_long_record(variant, SFIBER_NOW), -ETIMEDOUT);
    sfiber_task *task = start_on(0, read_without_deadline, as_pointer(variant));
    sfiber_cancel(task);
    ck_assert_int_eq(finish(task), -ECANCELED);
    ck_assert_uint_lt(given, STREAM_SIZE / 10);
    ck_assert_uint_eq(sfiber_reader_buffered(reader), given);
    sfiber_reader_destroy(reader);
}

TASK_TEST(a_broken_connection_never_looks_like_an_end, .workers = 1)
{
    bool reset = variant == 0, late = variant == 2;
    char got[8];
    make_pair(TCP, ends);
    ck_assert_int_eq(sfiber_reader_create(&reader, ends[0], 0), 0);
    if (reset)
        ck_assert_int_eq(connect(ends[1], &(struct sockaddr){AF_UNSPEC, {0}}, 16), 0);
    else
        fill_up(ends[0]);
    setsockopt(ends[0], IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){100}, sizeof(int));
    if (late)
        ck_assert(sfiber_wait_fd(ends[0], POLLIN, SFIBER_NEVER) & POLLHUP);
    for (int i = 0; i < 3; i++)
        ck_assert_int_eq(sfiber_reader_read_exact(reader, got, 8, late ? SFIBER_NOW : SFIBER_NEVER),
                         reset ? -ECONNRESET : -EHOSTUNREACH);
    close_reader();
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, records_are_cut_at_their_delimiters, 0, 6);
    tcase_add_loop_test(tests, a_timeout_or_a_limit_loses_no_bytes, 0, 4);
    tcase_add_loop_test(tests, an_end_in_mid_record_differs_from_a_clean_one, 0, 4);
    tcase_add_loop_test(tests, records_of_any_length_keep_the_stream_exact, 0, 2);
    tcase_add_loop_test(tests, a_function_can_take_the_place_of_the_descriptor, 0, 2);
    tcase_add_loop_test(tests, a_source_that_never_waits_does_not_hold_the_worker, 0, 2);
    tcase_add_loop_test(tests, a_broken_connection_never_looks_like_an_end, 0, 3);
    tcase_add_test(tests, misuse_is_refused);
}
