/* Closing, the reuse of numbers, and waiting for readiness. */
#include <pthread.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/resource.h>

#include "io/helpers.h"

static void *write_a_byte(void *fd)
{
    return as_pointer(sfiber_write(as_int(fd), "x", 1, SFIBER_NEVER));
}

static void *await_input(void *fd)
{
    return as_pointer(sfiber_wait_fd(as_int(fd), POLLIN, SFIBER_NEVER));
}

static void *poll_for_input(void *fd)
{
    struct pollfd entry = {.fd = as_int(fd), .events = POLLIN};
    ck_assert_int_eq(sfiber_poll(&entry, 1, SFIBER_NEVER), 1);
    return as_pointer(entry.revents == POLLNVAL ? -EBADF : entry.revents);
}

static void *read_then_sleep(void *fd)
{
    void *result = read_a_byte(fd);
    sfiber_time deadline = soon();
    ck_assert_int_eq(sfiber_sleep_until(deadline), 0);
    ck_assert_int_ge(sfiber_now(), deadline);
    return result;
}

static void *close_it(void *fd)
{
    return as_pointer(sfiber_close(as_int(fd)));
}

/* From each of three workers, and then from an ordinary thread. */
TASK_TEST(close_wakes_every_waiter_once, .workers = 3)
{
    static sfiber_fn *const ways[] = {read_then_sleep, write_a_byte, await_input, poll_for_input};
    sfiber_task *waiters[12];
    int ends[2];
    make_pair(UNIX_STREAM, ends);
    fill_up(ends[0]);
    for (int i = 0; i < 12; i++)
        waiters[i] = start_on(i % 3, ways[i % 4], as_pointer(ends[0]));

    if (variant < 3) {
        ck_assert_int_eq(finish(start_on(variant, close_it, as_pointer(ends[0]))), 0);
    } else {
        pthread_t thread;
        ck_assert_int_eq(pthread_create(&thread, NULL, close_it, as_pointer(ends[0])), 0);
        pthread_join(thread, NULL);
    }
    for (int i = 0; i < 12; i++)
        ck_assert_int_eq(finish(waiters[i]), -EBADF);
    ck_assert_int_eq(sfiber_close(ends[0]), -EBADF);
    sfiber_close(ends[1]);
}

TASK_TEST(forget_wakes_waiters_and_leaves_the_descriptor_usable, .workers = 2)
{
    int ends[2];
    make_pair(PIPE, ends);
    sfiber_task *reader = start_on(1, read_a_byte, as_pointer(ends[0]));
    ck_assert_int_eq(sfiber_forget(ends[0]), 0);
    ck_assert_int_eq(finish(reader), -EBADF);
    reader = start_on(1, read_a_byte, as_pointer(ends[0]));
    assert_writes(ends[1], "x");
    ck_assert_int_eq(finish(reader), 1);
    ck_assert_int_eq(sfiber_forget(-1), -EBADF);
    ck_assert_int_eq(sfiber_forget(1 << 20), 0);
    ck_assert_int_eq(sfiber_close(-1), -EBADF);
    close_pair(ends);
}

static void *read_into_room(void *fd)
{
    char room[8];
    return as_pointer(sfiber_read(as_int(fd), room, sizeof room, SFIBER_NEVER));
}

/* On one worker, the byte comes only once the caller waits. */
static sfiber_task *write_later(int fd)
{
    sfiber_task *writer;
    ck_assert_int_eq(sfiber_spawn(&writer, NULL, write_a_byte, as_pointer(fd)), 0);
    return writer;
}

/* Makes this task wait for a byte, and take it with a read that falls short. */
static void wait_and_drain(const int ends[2])
{
    sfiber_task *writer = write_later(ends[1]);
    ck_assert_int_eq(as_int(read_into_room(as_pointer(ends[0]))), 1);
    ck_assert_int_eq(finish(writer), 1);
}

TASK_TEST(a_woken_waiter_takes_nothing_from_the_next_owner, .workers = 1)
{
    int old[2], fresh[2];
    make_pair(variant, old);
    sfiber_task *reader = start_on(0, read_a_byte, as_pointer(old[0]));
    close_pair(old);
    make_pair(UNIX_STREAM, fresh);
    ck_assert_int_eq(fresh[0], old[0]);
    ck_assert_int_eq(write(fresh[1], "new", 3), 3);
    ck_assert_int_eq(finish(reader), -EBADF);
    assert_reads(fresh[0], "new");
    wait_and_drain(fresh);
    close_pair(fresh);
}

/* The old socket stays alive in its duplicate, and goes on having events. */
TASK_TEST(the_next_owner_hears_nothing_of_a_duplicate, .workers = 1)
{
    int old[2], fresh[2];
    char byte;
    make_pair(TCP, old);
    wait_and_drain(old);
    int duplicate = dup(old[0]);
    ck_assert_int_eq(variant ? close(old[0]) : sfiber_close(old[0]), 0);
    make_pair(TCP, fresh);
    ck_assert_int_eq(fresh[0], old[0]);

    assert_writes(old[1], "old");
    sfiber_close(old[1]);
    ck_assert_int_eq(sfiber_read(fresh[0], &byte, 1, soon()), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_wait_fd(fresh[0], POLLIN, soon()), -ETIMEDOUT);
    wait_and_drain(fresh);
    assert_reads(duplicate, "old");
    close_pair(fresh);
    sfiber_close(duplicate);
}

/* Every kind is followed by every kind, and the task that drained the old one reads the new. */
TASK_TEST(a_number_closed_behind_our_back_works_for_its_next_owner, .workers = 1)
{
    int old[2], fresh[2];
    make_pair(variant / FIFO, old);
    wait_and_drain(old);
    close(old[0]);
    close(old[1]);
    make_pair(variant % FIFO, fresh);
    ck_assert_int_eq(fresh[0], old[0]);
    wait_and_drain(fresh);
    wait_and_drain(fresh);
    close_pair(fresh);
}

TASK_TEST(a_waiter_left_behind_by_plain_close_is_evicted_by_the_next_owner, .workers = 1)
{
    int old[2], fresh[2];
    make_pair(UNIX_STREAM, old);
    sfiber_task *stranded = start_on(0, read_a_byte, as_pointer(old[0]));
    close(old[0]);
    close(old[1]);
    make_pair(PIPE, fresh);
    sfiber_task *waiter = start_on(0, await_input, as_pointer(fresh[0]));
    assert_writes(fresh[1], "x");
    ck_assert_int_eq(finish(waiter), POLLIN);
    ck_assert_int_eq(finish(stranded), -EBADF);
    close_pair(fresh);
}

struct tagged {
    int fd;
    char tag;
};

static void *read_only_my_tag(void *arg)
{
    struct tagged mine = *(struct tagged *)arg;
    char bytes[4096];
    /* One call that keeps going back to the kernel until it is closed under it. */
    ssize_t got = sfiber_recv(mine.fd, bytes, sizeof bytes, MSG_WAITALL, SFIBER_NEVER);
    for (ssize_t i = 0; i < got; i++)
        if (bytes[i] != mine.tag)
            ck_abort_msg("read a byte of the number's next owner");
    ck_assert(got > 0 || got == -EBADF);
    return NULL;
}

TASK_TEST(close_racing_with_a_read_never_hands_it_the_next_owner, .workers = 2)
{
    for (int round = 0; round < 200; round++) {
        int old[2], fresh[2];
        make_pair(UNIX_STREAM, old);
        sfiber_task *reader = start_on(1, read_only_my_tag, &(struct tagged){old[0], 'o'});
        for (int i = 0; i < round % 20; i++)
            if (write(old[1], "o", 1) != 1)
                ck_abort();
        sfiber_close(old[0]);
        make_pair(UNIX_STREAM, fresh);
        assert_writes(fresh[1], "n");
        finish(reader);
        assert_reads(fresh[0], "n");
        close_pair(fresh);
        sfiber_close(old[1]);
    }
}

static void *close_on_pool(void *fd)
{
    ck_assert_int_eq(sfiber_call_blocking(close_it, fd, &fd, NULL, SFIBER_NEVER), 0);
    return fd;
}

/* The kernel gives the number away first, and then lingers until this task has read it all. */
TASK_TEST(a_close_that_lingers_does_not_hold_up_the_next_owner, .workers = 1)
{
    int old[2], fresh[2];
    make_pair(TCP, old);
    size_t sent = fill_up(old[0]);
    setsockopt(old[0], SOL_SOCKET, SO_LINGER, &(struct linger){1, 1000}, sizeof(struct linger));
    sfiber_task *closer = start_on(0, close_on_pool, as_pointer(old[0]));
    while (fcntl(old[0], F_GETFD) >= 0)
        sfiber_sleep_until(soon());

    make_pair(UNIX_STREAM, fresh);
    ck_assert_int_eq(fresh[0], old[0]);
    sfiber_task *reader = start_on(0, read_a_byte, as_pointer(fresh[0]));
    ck_assert_int_eq(as_int(read_pattern(as_pointer(old[1]))), sent);
    ck_assert_int_eq(finish(closer), 0);
    assert_writes(fresh[1], "x");
    ck_assert_int_eq(finish(reader), 1);
    close_pair(fresh);
    sfiber_close(old[1]);
}

TASK_TEST(a_descriptor_moves_between_workers, .workers = 3)
{
    int ends[2];
    make_pair(TCP, ends);
    for (int i = 0; i < 9; i++) {
        sfiber_task *reader = start_on(i % 3, read_into_room, as_pointer(ends[0]));
        assert_writes(ends[1], "xy");
        ck_assert_int_eq(finish(reader), 2);
    }
    close_pair(ends);
}

static sem_t other_reader_waits;

static void *start_a_reader_and_say_so(void *fd)
{
    sfiber_task *reader = start_on(0, read_a_byte, fd);
    sem_post(&other_reader_waits);
    return as_pointer(finish(reader));
}

static void *read_in_a_runtime_of_its_own(void *fd)
{
    void *result;
    ck_assert_int_eq(sfiber_run(NULL, start_a_reader_and_say_so, fd, &result), 0);
    return result;
}

TASK_TEST(a_descriptor_is_shared_by_runtimes_and_outlives_them, .workers = 1)
{
    int ends[2];
    make_pair(TCP, ends);
    sem_init(&other_reader_waits, 0, 0);
    for (int i = 0; i < 3; i++) {
        pthread_t thread;
        void *result;
        sfiber_task *reader = start_on(0, read_a_byte, as_pointer(ends[0]));
        ck_assert_int_eq(
            pthread_create(&thread, NULL, read_in_a_runtime_of_its_own, as_pointer(ends[0])), 0);
        sem_wait(&other_reader_waits);
        assert_writes(ends[1], "xy");
        /* This worker is held up meanwhile, so the other runtime cannot be relying on it. */
        pthread_join(thread, &result);
        ck_assert_int_eq(as_int(result), 1);
        ck_assert_int_eq(finish(reader), 1);
    }
    close_pair(ends);
}

TASK_TEST(high_numbers_work, .workers = 1)
{
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
    int ends[2];
    make_pair(PIPE, ends);
    for (int edge = 512; edge <= 16384 && (rlim_t)edge < limit.rlim_cur; edge *= 2) {
        sfiber_task *below = start_on(0, read_a_byte, as_pointer(dup2(ends[0], edge - 1)));
        sfiber_task *above = start_on(0, read_a_byte, as_pointer(dup2(ends[0], edge)));
        sfiber_close(edge - 1);
        assert_writes(ends[1], "x");
        ck_assert_int_eq(finish(below), -EBADF);
        ck_assert_int_eq(finish(above), 1);
        sfiber_close(edge);
    }
    close_pair(ends);
}

TASK_TEST(wait_fd_tells_the_state_not_the_edge, .workers = 1)
{
    int ends[2];
    char byte;
    make_pair(variant, ends);
    ck_assert_int_eq(sfiber_wait_fd(ends[0], POLLIN, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_wait_fd(ends[1], POLLOUT, SFIBER_NOW), POLLOUT);
    sfiber_task *writer = write_later(ends[1]);
    for (int i = 0; i < 3; i++)
        ck_assert_int_eq(sfiber_wait_fd(ends[0], POLLRDNORM, SFIBER_NEVER), POLLRDNORM);
    ck_assert_int_eq(read(ends[0], &byte, 1), 1);
    ck_assert_int_eq(sfiber_wait_fd(ends[0], POLLIN, soon()), -ETIMEDOUT);
    finish(writer);
    sfiber_close(ends[1]);
    ck_assert(sfiber_wait_fd(ends[0], POLLRDHUP, SFIBER_NEVER) & (POLLRDHUP | POLLHUP));
    sfiber_close(ends[0]);
    ck_assert_int_eq(sfiber_wait_fd(ends[0], POLLIN, SFIBER_NEVER), -EBADF);
    ck_assert_int_eq(sfiber_wait_fd(-1, POLLIN, SFIBER_NEVER), -EBADF);
}

TASK_TEST(poll_reports_exactly_the_ready_entries, .workers = 1)
{
    enum {
        PIPES = 20
    };
    int ends[PIPES][2], file = make_file(1);
    struct pollfd fds[PIPES + 3];
    for (int i = 0; i < PIPES; i++) {
        make_pair(PIPE, ends[i]);
        fds[i] = (struct pollfd){.fd = ends[i][0], .events = POLLIN};
    }
    fds[PIPES] = fds[7];
    fds[PIPES + 1] = (struct pollfd){.fd = -1, .events = POLLIN, .revents = POLLIN};
    fds[PIPES + 2] = (struct pollfd){.fd = file, .events = POLLPRI};
    ck_assert_int_eq(sfiber_poll(fds, PIPES + 3, soon()), -ETIMEDOUT);

    sfiber_task *writer = write_later(ends[7][1]);
    ck_assert_int_eq(sfiber_poll(fds, PIPES + 3, SFIBER_NEVER), 2);
    for (int i = 0; i < PIPES + 3; i++)
        ck_assert_int_eq(fds[i].revents, i == 7 || i == PIPES ? POLLIN : 0);
    finish(writer);

    ck_assert_int_eq(sfiber_wait_fd(file, POLLIN, SFIBER_NEVER), POLLIN);
    for (int i = 0; i < PIPES; i++)
        close_pair(ends[i]);
    sfiber_close(file);
    ck_assert_int_eq(sfiber_poll(fds, 2, SFIBER_NEVER), 2);
    ck_assert_int_eq(fds[1].revents, POLLNVAL);
    ck_assert_int_eq(sfiber_poll(NULL, 0, soon()), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_poll(NULL, 1, SFIBER_NEVER), -EINVAL);
}

/* The kernel lets only so many paths through two sets lead to one file. */
TASK_TEST(more_epoll_sets_can_be_waited_for_than_can_nest, .workers = 1)
{
    enum {
        SETS = 520
    };
    static sfiber_task *waiters[SETS];
    int ends[2], sets[SETS];
    make_pair(PIPE, ends);
    for (int i = 0; i < SETS; i++) {
        sets[i] = epoll_create1(0);
        struct epoll_event input = {.events = EPOLLIN};
        ck_assert_int_eq(epoll_ctl(sets[i], EPOLL_CTL_ADD, ends[0], &input), 0);
    }
    for (int i = 0; i < SETS; i++)
        waiters[i] = start_on(0, await_input, as_pointer(sets[i]));
    assert_writes(ends[1], "x");
    for (int i = 0; i < SETS; i++) {
        ck_assert_int_eq(finish(waiters[i]), POLLIN);
        sfiber_close(sets[i]);
    }
    close_pair(ends);
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, close_wakes_every_waiter_once, 0, 4);
    tcase_add_test(tests, forget_wakes_waiters_and_leaves_the_descriptor_usable);
    tcase_add_loop_test(tests, a_woken_waiter_takes_nothing_from_the_next_owner, 0, TERMINAL);
    tcase_add_loop_test(tests, the_next_owner_hears_nothing_of_a_duplicate, 0, 2);
    tcase_add_loop_test(tests, a_number_closed_behind_our_back_works_for_its_next_owner, 0,
                        FIFO * FIFO);
    tcase_add_test(tests, a_waiter_left_behind_by_plain_close_is_evicted_by_the_next_owner);
    tcase_add_test(tests, close_racing_with_a_read_never_hands_it_the_next_owner);
    tcase_add_test(tests, a_close_that_lingers_does_not_hold_up_the_next_owner);
    tcase_add_test(tests, a_descriptor_moves_between_workers);
    tcase_add_test(tests, a_descriptor_is_shared_by_runtimes_and_outlives_them);
    tcase_add_test(tests, high_numbers_work);
    tcase_add_loop_test(tests, wait_fd_tells_the_state_not_the_edge, 0, TERMINAL);
    tcase_add_test(tests, more_epoll_sets_can_be_waited_for_than_can_nest);
    tcase_add_test(tests, poll_reports_exactly_the_ready_entries);
}
