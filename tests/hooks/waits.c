/* poll(), select(), the sleeps and lookups through the hooks, and what cancellation does to them.
 */
#include <netdb.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <threads.h>

#include "hooks/twice.h"

int __poll(struct pollfd *fds, nfds_t count, int timeout);
int __select(int bound, fd_set *reads, fd_set *writes, fd_set *errors, struct timeval *timeout);
int __nanosleep(const struct timespec *span, struct timespec *left);
int __poll_chk(struct pollfd *fds, nfds_t count, int timeout, size_t room);
int __ppoll_chk(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
                const sigset_t *mask, size_t room);

enum {
    POLL_FORMS = 12,
    SLEEP_FORMS = 7,
    HOUR_MS = 3600000,
};

static struct timespec span_of(long ms)
{
    return (struct timespec){ms / 1000, ms % 1000 * 1000000};
}

/* A program's own stand-in, built on another name that is hooked. */
int epoll_wait(int set, struct epoll_event *events, int most, int ms)
{
    return epoll_pwait(set, events, most, ms, NULL);
}

static int wait_with_epoll(int form, int fd, int ms)
{
    struct epoll_event event = {.events = EPOLLIN};
    int set = epoll_create1(0);
    epoll_ctl(set, EPOLL_CTL_ADD, fd, &event);
    int ready;
#if __GLIBC_PREREQ(2, 35)
    struct timespec span = span_of(ms);
    /* Only where it parks, since older kernels lack it. */
    if (form == POLL_FORMS - 1 && ms && sfiber_task_self())
        ready = epoll_pwait2(set, &event, 1, &span, NULL);
    else
#endif
        ready = form % 2 ? epoll_wait(set, &event, 1, ms) : epoll_pwait(set, &event, 1, ms, NULL);
    close(set);
    return ready;
}

/* Waits for input on `fd`. */
static int poll_in_form(int form, int fd, int ms)
{
    struct pollfd entry = {.fd = fd, .events = POLLIN};
    struct timespec span = span_of(ms);
    struct timeval timeout = {span.tv_sec, span.tv_nsec / 1000};
    fd_set set = {0};
    FD_SET(fd, &set);
    switch (form) {
    case 0:
        return poll(&entry, 1, ms);
    case 1:
        return __poll_chk(&entry, 1, ms, sizeof entry);
    case 2:
        return ppoll(&entry, 1, &span, NULL);
    case 3:
        return __ppoll_chk(&entry, 1, &span, NULL, sizeof entry);
    case 4:
        return select(fd + 1, &set, NULL, NULL, &timeout);
    case 5: /* qemu would read that many bits */
        return select(is_emulated() ? FD_SETSIZE : 1 << 20, &set, NULL, NULL, &timeout);
    case 6:
        return pselect(fd + 1, &set, NULL, NULL, &span, NULL);
    case 7:
        return __poll(&entry, 1, ms);
    case 8:
        return __select(fd + 1, &set, NULL, NULL, &timeout);
    default:
        return wait_with_epoll(form, fd, ms);
    }
}

TWICE_TEST(every_form_of_poll_waits_and_times_out)
{
    char text[8];
    int ends[2];
    make_pair(PIPE, ends);
    for (int form = 0; form < POLL_FORMS; form++) {
        sfiber_time start = sfiber_now();
        ck_assert_int_eq(poll_in_form(form, ends[0], 0), 0);
        ck_assert_int_eq(poll_in_form(form, ends[0], 3), 0);
        ck_assert_int_ge(sfiber_now() - start, 3000000);

        struct partner writer = start_partner(say_hello, as_pointer(ends[1]));
        ck_assert_int_eq(poll_in_form(form, ends[0], HOUR_MS), 1);
        ck_assert_int_eq(read(ends[0], text, sizeof text), 5);
        finish_partner(writer);
    }
    close_pair(ends);
}

TWICE_TEST(select_answers_for_each_set)
{
    int quiet[2], busy[2], ended[2];
    make_pair(PIPE, quiet);
    make_pair(UNIX_STREAM, busy);
    make_pair(PIPE, ended);
    say_hello(as_pointer(busy[1]));
    close(ended[1]);

    fd_set reads = {0}, writes = {0}, errors = {0};
    struct timeval timeout = {.tv_sec = 3600};
    FD_SET(quiet[0], &reads);
    FD_SET(busy[0], &reads);
    FD_SET(ended[0], &reads);
    FD_SET(busy[0], &writes);
    FD_SET(busy[0], &errors);
    ck_assert_int_eq(select(FD_SETSIZE, &reads, &writes, &errors, &timeout), 3);
    ck_assert(FD_ISSET(busy[0], &reads) && FD_ISSET(ended[0], &reads) &&
              FD_ISSET(busy[0], &writes));
    ck_assert(!FD_ISSET(quiet[0], &reads) && !FD_ISSET(busy[0], &errors));
    ck_assert_int_gt(timeout.tv_sec, 3000);

    /* A hang-up is no exceptional condition. */
    timeout = (struct timeval){.tv_usec = 3000};
    FD_SET(ended[0], &errors);
    ck_assert_int_eq(select(FD_SETSIZE, NULL, NULL, &errors, &timeout), 0);
    ck_assert(!FD_ISSET(ended[0], &errors) && timeout.tv_usec == 0);

    close(ended[0]);
    assert_fails(select(FD_SETSIZE, &reads, NULL, NULL, NULL), EBADF);
    assert_fails(select(0, NULL, NULL, NULL, &(struct timeval){.tv_sec = -1}), EINVAL);
    close_pair(quiet);
    close_pair(busy);
}

static int as_libc(int error)
{
    errno = error;
    return error ? -1 : 0;
}

static int sleep_in_form(int form, long ms)
{
    struct timespec span = span_of(ms), now;
    switch (form) {
    case 0:
        return nanosleep(&span, NULL);
    case 1:
        return usleep((useconds_t)ms * 1000);
    case 2:
        return as_libc(clock_nanosleep(CLOCK_MONOTONIC, 0, &span, NULL));
    case 3:
        clock_gettime(CLOCK_REALTIME, &now);
        span = span_of(now.tv_sec * 1000 + now.tv_nsec / 1000000 + ms + 1);
        return as_libc(clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &span, NULL));
    case 4:
        return thrd_sleep(&span, NULL) == 0 ? 0 : -1;
    case 5:
        return __nanosleep(&span, NULL);
    default:
        return ms < 1000 ? poll(NULL, 0, (int)ms) : -(sleep((unsigned)ms / 1000) > 3000);
    }
}

TWICE_TEST(every_form_of_sleep_lasts_its_time)
{
    for (int form = 0; form < SLEEP_FORMS; form++) {
        sfiber_time start = sfiber_now();
        ck_assert_int_eq(sleep_in_form(form, 3), 0);
        ck_assert_int_ge(sfiber_now() - start, 3000000);
    }
    assert_fails(nanosleep(&(struct timespec){.tv_nsec = -1}, NULL), EINVAL);
    ck_assert_int_eq(clock_nanosleep(CLOCK_MONOTONIC, 0, &(struct timespec){-1, 0}, NULL), EINVAL);
}

static int silent[2];

/* Returns the errno of a call that has an hour to wait. */
static void *wait_long(void *arg)
{
    char byte;
    int form = as_int(arg), result;
    if (form < POLL_FORMS)
        result = poll_in_form(form, silent[0], HOUR_MS);
    else if (form < POLL_FORMS + SLEEP_FORMS)
        result = sleep_in_form(form - POLL_FORMS, HOUR_MS);
    else
        result = (int)read(silent[0], &byte, 1);
    return as_pointer(result == -1 ? errno : 0);
}

TASK_TEST(a_cancel_ends_every_wait_with_ecanceled, .workers = 1)
{
    make_pair(variant ? TCP : PIPE, silent);
    for (int form = 0; form <= POLL_FORMS + SLEEP_FORMS; form++) {
        sfiber_task *during = start_on(0, wait_long, as_pointer(form)), *before;
        ck_assert_int_eq(sfiber_spawn(&before, NULL, wait_long, as_pointer(form)), 0);
        sfiber_cancel(before);
        sfiber_cancel(during);
        ck_assert_msg(finish(during) == ECANCELED && finish(before) == ECANCELED, "form %d", form);
    }
    close_pair(silent);
}

TASK_TEST(a_cancelled_task_can_do_what_needs_no_wait, .workers = 1)
{
    char text[8];
    int ends[2];
    make_pair(variant ? UNIX_STREAM : PIPE, ends);
    sfiber_cancel(sfiber_task_self());
    ck_assert_int_eq(write(ends[1], "bye", 3), 3);
    ck_assert_int_eq(poll_in_form(0, ends[0], HOUR_MS), 1);
    ck_assert_int_eq(read(ends[0], text, sizeof text), 3);
    assert_fails(read(ends[0], text, sizeof text), ECANCELED);
    sfiber_shield_begin();
    ck_assert_int_eq(usleep(1000), 0);
    sfiber_shield_end();
    ck_assert(sfiber_cancelled());
    close_pair(ends);
}

TASK_TEST(a_cancelled_task_that_tries_again_does_not_spin, .workers = 1)
{
    int tries = 0;
    sfiber_cancel(sfiber_task_self());
    for (struct timespec left = span_of(50); nanosleep(&left, &left) != 0;)
        tries++;
    ck_assert_int_le(tries, 8);
    for (sfiber_time end = sfiber_after_ms(50); sfiber_now() < end; tries++)
        assert_fails(poll(NULL, 0, -1), ECANCELED);
    ck_assert_int_le(tries, 16);
}

static void *set_flag(void *flag)
{
    *(atomic_bool *)flag = true;
    return NULL;
}

TWICE_TEST(getaddrinfo_answers_while_others_run)
{
    const struct addrinfo hints = {.ai_family = AF_INET, .ai_socktype = SOCK_STREAM};
    struct addrinfo *answer;
    atomic_bool ran = false;
    struct partner witness = start_partner(set_flag, &ran);
    ck_assert_int_eq(getaddrinfo("localhost", "80", &hints, &answer), 0);
    ck_assert(ran || !sfiber_task_self());
    const struct sockaddr_in expected = loopback(80);
    ck_assert_mem_eq(answer->ai_addr, &expected, sizeof expected);
    freeaddrinfo(answer);
    ck_assert_int_eq(getaddrinfo("localhost", "no such service", &hints, &answer), EAI_SERVICE);
    finish_partner(witness);

    if (sfiber_cancel(sfiber_task_self()) == 0) {
        ck_assert(getaddrinfo("localhost", "80", &hints, &answer) == EAI_SYSTEM &&
                  errno == ECANCELED);
        ck_assert_int_eq(getaddrinfo("127.0.0.1", "80", &hints, &answer), 0);
        freeaddrinfo(answer);
    }
}

void add_tests(TCase *tests)
{
    add_twice(tests, every_form_of_poll_waits_and_times_out, 1);
    add_twice(tests, select_answers_for_each_set, 1);
    add_twice(tests, every_form_of_sleep_lasts_its_time, 1);
    tcase_add_loop_test(tests, a_cancel_ends_every_wait_with_ecanceled, 0, 2);
    tcase_add_loop_test(tests, a_cancelled_task_can_do_what_needs_no_wait, 0, 2);
    tcase_add_test(tests, a_cancelled_task_that_tries_again_does_not_spin);
    add_twice(tests, getaddrinfo_answers_while_others_run, 1);
}
