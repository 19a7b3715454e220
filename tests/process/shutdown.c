/* SIGTERM and SIGINT after the first task has returned. */
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>

#include "io/helpers.h"

/* The library waits two seconds for a task to take a signal. */
#define LONGER_THAN_GRACE_MS 2600

static sigset_t stop_signals;
static int stop_signal = SIGTERM;
static sfiber_fn *last_task;

static void send_stop_signal(void)
{
    kill(getpid(), stop_signal);
}

static void await_shutdown(void)
{
    sfiber_sleep_until(SFIBER_NEVER);
    sfiber_shield_begin();
}

static void *serve(void *leaves_one_kept)
{
    sfiber_wait_signal(&stop_signals, NULL, SFIBER_NOW);
    if (leaves_one_kept)
        send_stop_signal();
    sfiber_detach(start_on(0, last_task, NULL));
    return NULL;
}

/* Each case takes seconds, so those of a test run at once, in a process each. */
static pid_t start_server(sfiber_fn *task, bool blocks, bool leaves_one_kept)
{
    pid_t child = fork();
    if (child != 0)
        return child;
    last_task = task;
    sigemptyset(&stop_signals);
    sigaddset(&stop_signals, SIGTERM);
    sigaddset(&stop_signals, SIGINT);
    pthread_sigmask(blocks ? SIG_BLOCK : SIG_UNBLOCK, &stop_signals, NULL);
    if (sfiber_run(NULL, serve, as_pointer(leaves_one_kept), NULL) != 0)
        _exit(100);
    sigset_t pending;
    sigpending(&pending);
    _exit(sigismember(&pending, stop_signal));
}

static int status_of(pid_t child)
{
    int status;
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    return status;
}

static void assert_exits_with(pid_t child, int expected)
{
    ck_assert_int_eq(status_of(child), W_EXITCODE(expected, 0));
}

static void use_default_actions(void)
{
    signal(SIGTERM, SIG_DFL);
    signal(SIGINT, SIG_DFL);
}

/* It gives up in the end, so that a test which fails leaves no process behind. */
static void *hold_thread(void *arg)
{
    for (sfiber_time end = sfiber_after_ms(20000); sfiber_now() < end;)
        usleep(10000);
    _exit(101);
    return arg;
}

static void *never_wait(void *arg)
{
    await_shutdown();
    send_stop_signal();
    return hold_thread(arg);
}

static void *stay_shielded(void *arg)
{
    await_shutdown();
    send_stop_signal();
    sfiber_sleep_until(sfiber_after_ms(20000));
    return arg;
}

static atomic_bool call_started, call_abandoned;

static void *signal_and_hold_thread(void *arg)
{
    call_started = true;
    while (!call_abandoned)
        usleep(1000);
    send_stop_signal();
    return hold_thread(arg);
}

static void free_nothing(void *arg, void *result)
{
    (void)arg;
    (void)result;
}

static void *abandon_a_call(void *arg)
{
    await_shutdown();
    while (!call_started)
        sfiber_call_blocking(signal_and_hold_thread, arg, NULL, free_nothing, sfiber_after_ms(500));
    call_abandoned = true;
    return arg;
}

START_TEST(a_signal_ends_a_shutdown_that_is_stuck)
{
    sfiber_fn *const obstacles[] = {never_wait, stay_shielded, abandon_a_call};
    pid_t servers[12];
    use_default_actions();
    for (int i = 0; i < 12; i++) {
        stop_signal = i % 5 ? SIGTERM : SIGINT;
        servers[i] = start_server(obstacles[i / 4], i & 1, i & 2);
    }
    for (int i = 0; i < 12; i++)
        ck_assert_int_eq(status_of(servers[i]), W_EXITCODE(0, i % 5 ? SIGTERM : SIGINT));
}
END_TEST

static void *take_long(void *arg)
{
    await_shutdown();
    sfiber_sleep_until(sfiber_after_ms(LONGER_THAN_GRACE_MS));
    return arg;
}

static void take_a_signal_late(void)
{
    send_stop_signal();
    sfiber_sleep_until(sfiber_after_ms(250));
    if (sfiber_wait_signal(&stop_signals, NULL, SFIBER_NEVER) != stop_signal)
        _exit(102);
}

static void *take_a_signal_late_and_go_on(void *arg)
{
    await_shutdown();
    take_a_signal_late();
    sfiber_sleep_until(sfiber_after_ms(LONGER_THAN_GRACE_MS));
    return arg;
}

static void *end_soon_after_a_signal(void *arg)
{
    await_shutdown();
    send_stop_signal();
    sfiber_sleep_until(sfiber_after_ms(250));
    return arg;
}

static atomic_bool other_catches, other_may_look;

static void *run_on_and_take_the_signal(void *arg)
{
    sfiber_wait_signal(&stop_signals, NULL, SFIBER_NOW);
    other_catches = true;
    while (!other_may_look)
        sfiber_sleep_until(sfiber_after_ms(10));
    if (sfiber_wait_signal(&stop_signals, NULL, SFIBER_NOW) != stop_signal)
        _exit(103);
    return arg;
}

static void *run_other_runtime(void *first_task)
{
    if (sfiber_run(NULL, (sfiber_fn *)first_task, NULL, NULL) != 0)
        _exit(100);
    return NULL;
}

static void *leave_a_signal_to_another_runtime(void *arg)
{
    pthread_t other;
    await_shutdown();
    pthread_create(&other, NULL, run_other_runtime, (void *)run_on_and_take_the_signal);
    while (!other_catches)
        sfiber_sleep_until(sfiber_after_ms(10));
    send_stop_signal();
    sfiber_sleep_until(sfiber_after_ms(LONGER_THAN_GRACE_MS));
    other_may_look = true;
    pthread_join(other, NULL);
    return arg;
}

static atomic_int others_stopping;

static void *count_and_take_long(void *arg)
{
    await_shutdown();
    others_stopping++;
    sfiber_sleep_until(sfiber_after_ms(LONGER_THAN_GRACE_MS));
    return arg;
}

static void *stop_slowly(void *arg)
{
    sfiber_wait_signal(&stop_signals, NULL, SFIBER_NOW);
    sfiber_detach(start_on(0, count_and_take_long, NULL));
    return arg;
}

/* A task has its two seconds however many runtimes are stopping. */
static void *take_a_signal_late_among_many(void *arg)
{
    pthread_t others[24];
    await_shutdown();
    for (int i = 0; i < 24; i++)
        pthread_create(&others[i], NULL, run_other_runtime, (void *)stop_slowly);
    while (others_stopping < 24)
        sfiber_sleep_until(sfiber_after_ms(10));
    take_a_signal_late();
    for (int i = 0; i < 24; i++)
        pthread_join(others[i], NULL);
    return arg;
}

/* A server exits with 1 if a signal is pending, as a blocked one that no task took must be. */
START_TEST(a_healthy_shutdown_runs_to_its_end)
{
    pid_t servers[2][5];
    use_default_actions();
    for (int blocks = 0; blocks < 2; blocks++) {
        servers[blocks][0] = start_server(take_long, blocks, true);
        servers[blocks][1] = start_server(end_soon_after_a_signal, blocks, false);
        servers[blocks][2] = start_server(take_a_signal_late_and_go_on, blocks, false);
        servers[blocks][3] = start_server(leave_a_signal_to_another_runtime, blocks, false);
        servers[blocks][4] = start_server(take_a_signal_late_among_many, blocks, false);
    }
    for (int blocks = 0; blocks < 2; blocks++)
        for (int i = 0; i < 5; i++)
            assert_exits_with(servers[blocks][i], blocks && i < 2);
}
END_TEST

static void exit_with_42(int number)
{
    (void)number;
    _exit(42);
}

START_TEST(an_earlier_handler_decides_what_happens)
{
    signal(SIGTERM, exit_with_42);
    assert_exits_with(start_server(stay_shielded, false, false), 42);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_signal_ends_a_shutdown_that_is_stuck);
    tcase_add_test(tests, a_healthy_shutdown_runs_to_its_end);
    tcase_add_test(tests, an_earlier_handler_decides_what_happens);
}
