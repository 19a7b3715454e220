/* Deadlines, sleeps, and the bound on how long ready tasks can keep timers and mail waiting. */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/time.h>
#include <unistd.h>

#include "sched/idle_clock.h"
#include "sched/tasks.h"

/* As the manual states it. */
enum {
    BUDGET = 256
};

START_TEST(deadlines_saturate)
{
    sfiber_time before = sfiber_now();

    expect(sfiber_after_ms(5) >= before + 5 * MILLISECOND);
    expect(sfiber_after_ns(5) >= before + 5);
    expect_eq(sfiber_after_ms(INT64_MAX), SFIBER_NEVER);
    expect_eq(sfiber_after_ms(INT64_MAX / MILLISECOND), SFIBER_NEVER);
    expect_eq(sfiber_after_ns(INT64_MAX), SFIBER_NEVER);
    expect_eq(sfiber_after_ms(INT64_MIN), SFIBER_NOW);
    expect_eq(sfiber_after_ns(0), SFIBER_NOW);
}
END_TEST

/* One alarm for each sleep: those of a periodic timer could leave a slow machine no other time. */
static void sleep_many_lengths(bool with_alarms)
{
    for (int64_t length = 1; length < 20 * MILLISECOND; length += length / 2 + 1) {
        sfiber_time deadline = sfiber_after_ns(length);
        struct itimerval halfway = {.it_value.tv_usec = length / 2 / MICROSECOND};

        if (with_alarms)
            expect_eq(setitimer(ITIMER_REAL, &halfway, NULL), 0);
        expect_eq(sfiber_sleep_until(deadline), 0);
        expect(sfiber_now() >= deadline);
    }
}

static atomic_int alarms;

static void count_alarm(int signal)
{
    (void)signal;
    alarms++;
}

TASK_TEST(a_sleep_is_never_early_even_under_signals, 1)
{
    sleep_many_lengths(false);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = count_alarm}, NULL);
    while (alarms < 10)
        sleep_many_lengths(true);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 0}}, NULL);
}

TASK_TEST(a_sleep_can_be_shorter_than_a_millisecond, 1)
{
    stop_the_clock();

    sfiber_time deadline = sfiber_after_ns(200 * MICROSECOND);

    expect_eq(sfiber_sleep_until(deadline), 0);
    expect_eq(sfiber_now() - deadline, 0);
}

static void *sleep_until(void *deadline)
{
    return AS_POINTER(sfiber_sleep_until(AS_NUMBER(deadline)));
}

NEAR_AND_FAR_TEST(extreme_deadlines_do_not_overflow)
{
    const sfiber_time far[] = {SFIBER_NEVER, SFIBER_NEVER - 1, INT64_C(1) << 62,
                               sfiber_after_ms(INT64_C(1) << 31),
                               sfiber_after_ms((INT64_C(1) << 32) + 1)};

    expect_eq(sfiber_sleep_until(INT64_MIN), 0);
    for (size_t i = 0; i < sizeof far / sizeof far[0]; i++) {
        sfiber_task *task = spawn_parked(sleep_until, AS_POINTER(far[i]));

        expect_eq(sfiber_join(task, NULL, sfiber_after_ms(3)), -ETIMEDOUT);
        sfiber_cancel(task);
        expect_eq(join(task), -ECANCELED);
    }
}

static void *set_flag_when_due(void *flag)
{
    sfiber_sleep_until(sfiber_after_ms(1));
    *(bool *)flag = true;
    return NULL;
}

static void *hand_back_for_ever(void *ch)
{
    while (send_int(ch, 0) == 0)
        continue;
    return NULL;
}

enum busy_kind {
    YIELDS,
    COMPLETES_AT_ONCE,
    HANDS_OFF,
    SPAWNS,
    BUSY_KINDS
};

static enum busy_kind busy_kind;
static sfiber_chan *busy_channel;

static void start_being_busy(void)
{
    busy_channel = int_channel(0);
    if (busy_kind == HANDS_OFF)
        spawn_on(0, hand_back_for_ever, busy_channel);
}

static void take_a_busy_step(void)
{
    if (busy_kind == YIELDS)
        sfiber_yield();
    else if (busy_kind == SPAWNS)
        join(spawn_on(0, identity, NULL));
    else
        recv_int(busy_channel, busy_kind == HANDS_OFF ? SFIBER_NEVER : SFIBER_NOW);
}

static void expect_within_the_bound(const bool *flag)
{
    for (int steps = 0; !*flag; steps++) {
        expect(steps <= 3 * BUDGET);
        take_a_busy_step();
    }
}

static void serve_a_timer(void)
{
    bool served = false;

    start_being_busy();
    spawn_parked(set_flag_when_due, &served);
    spin_until(sfiber_after_ms(1));
    expect_within_the_bound(&served);
}

static bool mail_served;

static void *receive_and_set_flag(void *ch)
{
    mail_served = recv_int(ch, SFIBER_NEVER) == 1;
    return NULL;
}

static void *send_one(void *ch)
{
    return AS_POINTER(send_int(ch, 1));
}

static void serve_mail(void)
{
    sfiber_chan *ch = int_channel(0);
    pthread_t thread;

    start_being_busy();
    spawn_parked(receive_and_set_flag, ch);
    expect_eq(pthread_create(&thread, NULL, send_one, ch), 0);
    pthread_join(thread, NULL);
    expect_within_the_bound(&mail_served);
    sfiber_chan_destroy(ch);
}

static int pipe_ends[2];

static void *set_flag_when_readable(void *flag)
{
    *(bool *)flag = sfiber_wait_fd(pipe_ends[0], POLLIN, SFIBER_NEVER) == POLLIN;
    return NULL;
}

static void serve_a_descriptor(void)
{
    bool served = false;

    expect_eq(pipe(pipe_ends), 0);
    start_being_busy();
    spawn_parked(set_flag_when_readable, &served);
    expect_eq(write(pipe_ends[1], "x", 1), 1);
    spin_until(sfiber_after_ns(250 * MICROSECOND));
    expect_within_the_bound(&served);
}

START_TEST(tasks_that_never_wait_starve_nothing)
{
    void (*const bodies[])(void) = {serve_a_timer, serve_mail, serve_a_descriptor};

    busy_kind = (enum busy_kind)_i;
    for (size_t i = 0; i < sizeof bodies / sizeof bodies[0]; i++) {
        expect_eq(run_body(1, 0, bodies[i]), 0);
        sfiber_chan_destroy(busy_channel);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, deadlines_saturate);
    tcase_add_test(tests, a_sleep_is_never_early_even_under_signals);
    tcase_add_test(tests, a_sleep_can_be_shorter_than_a_millisecond);
    add_near_and_far(tests, extreme_deadlines_do_not_overflow);
    tcase_add_loop_test(tests, tasks_that_never_wait_starve_nothing, 0, BUSY_KINDS);
}
