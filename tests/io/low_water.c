/* SO_RCVLOWAT keeps TCP from announcing a little input, and yet a read takes what is there. */
#include "io/helpers.h"

static int ends[2];

static void *write_when_waited_for(void *text)
{
    sfiber_sleep_until(soon());
    assert_writes(ends[1], text);
    return NULL;
}

/* The read has no deadline, at which it would ask the kernel anyway. */
static void assert_waits_for(char *text, size_t room, int flags)
{
    char bytes[16] = "";
    sfiber_task *writer = start_on(0, write_when_waited_for, text);
    ck_assert_int_gt(sfiber_recv(ends[0], bytes, room, flags, SFIBER_NEVER), 0);
    ck_assert_ptr_nonnull(strstr(bytes, text));
    finish(writer);
}

static void raise_the_mark(void)
{
    ck_assert_int_eq(setsockopt(ends[0], SOL_SOCKET, SO_RCVLOWAT, &(int){100}, sizeof(int)), 0);
}

enum history {
    NEVER_READ,
    READ_FELL_SHORT,
    READ_FILLED_ITS_BUFFER,
    HAS_AN_OWNER,
    HISTORIES
};

TASK_TEST(a_waiting_read_gets_less_than_the_mark, .workers = 1)
{
    make_pair(variant / HISTORIES, ends);
    if (variant % HISTORIES == HAS_AN_OWNER)
        fcntl(ends[0], F_SETOWN, getpid());
    else if (variant % HISTORIES != NEVER_READ)
        assert_waits_for("one", variant % HISTORIES == READ_FELL_SHORT ? 8 : 3, 0);
    raise_the_mark();
    assert_waits_for("two", 8, 0);
    assert_waits_for("three", 8, 0);
    close_pair(ends);
}

TASK_TEST(a_read_that_waits_for_all_gets_a_rest_below_the_mark, .workers = 1)
{
    make_pair(TCP, ends);
    raise_the_mark();
    assert_writes(ends[1], "one");
    assert_waits_for("two", 6, MSG_WAITALL);
    close_pair(ends);
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_waiting_read_gets_less_than_the_mark, 0, PIPE * HISTORIES);
    tcase_add_test(tests, a_read_that_waits_for_all_gets_a_rest_below_the_mark);
}
