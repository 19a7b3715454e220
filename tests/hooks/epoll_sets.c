/* Waits on epoll sets, in a worker's set and beyond the kernel's limits on nesting. */
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/select.h>
#include <sys/stat.h>

#include "hooks/twice.h"

enum {
    FORMS = 3,
    SETS = 600,  /* the kernel allows a file 500 paths through two sets */
    NESTED = 64, /* so many sets may join a worker's */
    DEEPEST = 5, /* sets in a chain */
};

static int form;

static int make_set_of(int fd)
{
    int set = epoll_create1(0);
    ck_assert_int_eq(epoll_ctl(set, EPOLL_CTL_ADD, fd, &(struct epoll_event){.events = EPOLLIN}),
                     0);
    return set;
}

static struct pollfd crowd[NESTED];
static int crowd_size;

/* Leaves all further sets to the hooks' own thread. */
static void gather_crowd(bool wanted)
{
    for (crowd_size = 0; wanted && crowd_size < NESTED; crowd_size++)
        crowd[crowd_size] = (struct pollfd){.fd = epoll_create1(0), .events = POLLIN};
    ck_assert_int_eq(poll(crowd, crowd_size, 1), 0);
}

static void dismiss_crowd(void)
{
    while (crowd_size)
        close(crowd[--crowd_size].fd);
}

/* Returns the number that were ready, or a negative errno value. */
static void *wait_on_set(void *arg)
{
    int set = as_int(arg), ready;
    struct pollfd entry = {.fd = set, .events = POLLIN};
    fd_set bits = {0};
    FD_SET(set, &bits);
    if (form == 0)
        ready = epoll_wait(set, &(struct epoll_event){0}, 1, -1);
    else
        ready = form == 1 ? poll(&entry, 1, -1) : select(set + 1, &bits, NULL, NULL, NULL);
    if (entry.revents & POLLNVAL)
        return as_pointer(-EBADF);
    return as_pointer(ready < 0 ? -errno : ready);
}

TASK_TEST(many_sets_can_watch_one_descriptor, .workers = 1)
{
    static sfiber_task *waiters[SETS];
    int sets[SETS], stop = eventfd(0, 0);
    form = variant;
    for (int i = 0; i < SETS; i++)
        waiters[i] = start_on(0, wait_on_set, as_pointer(sets[i] = make_set_of(stop)));
    ck_assert_int_eq(eventfd_write(stop, 1), 0);
    for (int i = 0; i < SETS; i++) {
        ck_assert_int_eq(finish(waiters[i]), 1);
        close(sets[i]);
    }
    close(stop);
}

/* The chain has its last links before the task waits, or gets them while the hooks' thread does. */
TASK_TEST(the_program_can_nest_as_deeply_as_on_threads, .workers = 1)
{
    int chain[DEEPEST + 1] = {eventfd(0, 0), epoll_create1(0)};
    form = variant / 2;
    gather_crowd(variant % 2);
    chain[2] = epoll_create1(0);
    for (int i = 3; i <= DEEPEST; i++)
        chain[i] = make_set_of(chain[i - 1]);
    sfiber_task *waiter = variant % 2 ? start_on(0, wait_on_set, as_pointer(chain[DEEPEST])) : NULL;
    for (int i = 2; i > 0; i--) {
        struct epoll_event event = {.events = EPOLLIN};
        ck_assert_int_eq(epoll_ctl(chain[i], EPOLL_CTL_ADD, chain[i - 1], &event), 0);
    }
    waiter = waiter ? waiter : start_on(0, wait_on_set, as_pointer(chain[DEEPEST]));
    ck_assert_int_eq(eventfd_write(chain[0], 1), 0);
    ck_assert_int_eq(finish(waiter), 1);
    for (int i = 0; i <= DEEPEST; i++)
        close(chain[i]);
    dismiss_crowd();
}

/* The number's next owner is ready, and its event must stay there. */
TASK_TEST(a_close_ends_the_waits_on_a_set, .workers = 2)
{
    int quiet = eventfd(0, 0), ready = eventfd(1, 0), set = make_set_of(quiet);
    form = variant / 4;
    gather_crowd(variant & 2);
    sfiber_task *waiter = start_on(variant % 2, wait_on_set, as_pointer(set));
    close(set);
    ck_assert_int_eq(make_set_of(ready), set);
    ck_assert_int_eq(finish(waiter), -EBADF);
    close(set);
    close_pair((int[]){quiet, ready});
    dismiss_crowd();
}

TWICE_TEST(a_set_can_be_polled_beside_other_descriptors)
{
    int pipes[2][2], which = variant % 2;
    gather_crowd(variant / 2);
    make_pair(PIPE, pipes[0]);
    make_pair(PIPE, pipes[1]);
    int set = make_set_of(pipes[0][0]);
    struct pollfd entries[] = {{set, POLLIN, 0}, {pipes[1][0], POLLIN, 0}, {-1, POLLIN, 0}};
    ck_assert_int_eq(poll(entries, 3, 2), 0);
    struct partner writer = start_partner(say_hello, as_pointer(pipes[which][1]));
    ck_assert_int_eq(poll(entries, 3, -1), 1);
    ck_assert(entries[which].revents == POLLIN && !entries[!which].revents);
    finish_partner(writer);
    close(set);
    close_pair(pipes[0]);
    close_pair(pipes[1]);
    dismiss_crowd();
}

enum {
    RALLY = 300
};

static int rackets[2];

static void *play_rally(void *arg)
{
    int side = as_int(arg), set = make_set_of(rackets[side]);
    for (int i = 0; i < RALLY; i++) {
        if (side)
            eventfd_write(rackets[0], 1);
        ck_assert_int_eq(as_int(wait_on_set(as_pointer(set))), 1);
        eventfd_read(rackets[side], &(eventfd_t){0});
        if (!side)
            eventfd_write(rackets[1], 1);
    }
    return as_pointer(close(set));
}

/* With lost wakes each stroke would take a second, and the test would time out. */
TASK_TEST(no_wake_is_lost, .workers = 2)
{
    rackets[0] = eventfd(0, 0);
    rackets[1] = eventfd(0, 0);
    gather_crowd(variant / 2);
    sfiber_task *other = start_on(variant % 2, play_rally, as_pointer(0));
    ck_assert_ptr_null(play_rally(as_pointer(1)));
    ck_assert_int_eq(finish(other), 0);
    close_pair(rackets);
    dismiss_crowd();
}

static nlink_t count_threads(void)
{
    struct stat status;
    ck_assert_int_eq(stat("/proc/self/task", &status), 0);
    return status.st_nlink;
}

TASK_TEST(a_few_sets_need_no_thread, .workers = 1)
{
    nlink_t before = count_threads();
    for (int round = 0; round < 2; round++) {
        gather_crowd(true);
        dismiss_crowd();
        /* The next sets get other numbers. */
        rackets[round] = eventfd(0, 0);
    }
    ck_assert_uint_le(count_threads(), before);
    close_pair(rackets);
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, many_sets_can_watch_one_descriptor, 0, FORMS);
    tcase_add_loop_test(tests, the_program_can_nest_as_deeply_as_on_threads, 0, 2 * FORMS);
    tcase_add_loop_test(tests, a_close_ends_the_waits_on_a_set, 0, 4 * FORMS);
    add_twice(tests, a_set_can_be_polled_beside_other_descriptors, 4);
    tcase_add_loop_test(tests, no_wake_is_lost, 0, 4);
    tcase_add_test(tests, a_few_sets_need_no_thread);
}
