/* Signals, child processes, and what a child inherits. */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "io/helpers.h"

static sigset_t only(int number)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    return set;
}

static int wait_for(int number, siginfo_t *info, sfiber_time deadline)
{
    sigset_t set = only(number);
    return sfiber_wait_signal(&set, info, deadline);
}

static void *await_signal(void *number)
{
    siginfo_t info;
    int got = wait_for(as_int(number), &info, SFIBER_NEVER);
    ck_assert(got < 0 || (info.si_signo == got && info.si_pid == getpid()));
    return as_pointer(got);
}

static void send_signals_to_several_workers(int variant)
{
    (void)variant;
    ck_assert_int_eq(sfiber_call_blocking(identity, NULL, NULL, NULL, SFIBER_NEVER), 0);
    for (int round = 0; round < 12; round++) {
        sfiber_task *term = start_on(round % 3, await_signal, as_pointer(SIGTERM));
        sfiber_task *user = start_on(round / 4, await_signal, as_pointer(SIGUSR1));
        kill(getpid(), SIGUSR1);
        ck_assert_int_eq(finish(user), SIGUSR1);
        ck_assert_int_eq(sfiber_join(term, NULL, SFIBER_NOW), -ETIMEDOUT);
        kill(getpid(), SIGTERM);
        ck_assert_int_eq(finish(term), SIGTERM);
    }
    /* Nobody is waiting, and it must neither kill nor get lost. */
    kill(getpid(), SIGTERM);
    ck_assert_int_eq(wait_for(SIGTERM, NULL, SFIBER_NEVER), SIGTERM);
    ck_assert_int_eq(wait_for(SIGTERM, NULL, soon()), -ETIMEDOUT);
}

START_TEST(a_signal_reaches_its_waiter_whether_blocked_or_not)
{
    sigset_t set = only(SIGTERM);
    sigaddset(&set, SIGUSR1);
    pthread_sigmask(_i ? SIG_BLOCK : SIG_UNBLOCK, &set, NULL);
    run_task((sfiber_run_attr){.workers = 3}, send_signals_to_several_workers, 0);
}
END_TEST

static void take_the_early_signal(int number)
{
    ck_assert_int_eq(wait_for(number, NULL, SFIBER_NEVER), number);
}

START_TEST(a_signal_blocked_before_the_runtime_is_not_lost)
{
    sigset_t set = only(SIGHUP);
    pthread_sigmask(SIG_BLOCK, &set, NULL);
    kill(getpid(), SIGHUP);
    run_task((sfiber_run_attr){.workers = 2}, take_the_early_signal, SIGHUP);
}
END_TEST

TASK_TEST(real_time_signals_queue_and_each_has_one_taker, .workers = 1)
{
    int number = SIGRTMIN + 2;
    siginfo_t info;
    ck_assert_int_eq(wait_for(number, NULL, SFIBER_NOW), -ETIMEDOUT);
    for (int i = 0; i < 20; i++) {
        sigqueue(getpid(), number, (union sigval){.sival_int = i});
        sfiber_sleep_until(sfiber_after_ms(1));
    }
    for (int i = 0; i < 20; i++) {
        ck_assert_int_eq(wait_for(number, &info, SFIBER_NEVER), number);
        ck_assert_int_eq(info.si_value.sival_int, i);
    }

    sfiber_task *waiters[] = {start_on(0, await_signal, as_pointer(number)),
                              start_on(0, await_signal, as_pointer(number))};
    kill(getpid(), number);

    /* Either may take it. */
    void *taken = NULL;
    int taker = 0;
    while (sfiber_join(waiters[taker], &taken, sfiber_after_ms(1)) == -ETIMEDOUT)
        taker = !taker;
    ck_assert_int_eq(as_int(taken), number);
    sfiber_cancel(waiters[!taker]);
    ck_assert_int_eq(finish(waiters[!taker]), -ECANCELED);
}

static volatile sig_atomic_t handled;

static void own_handler(int number)
{
    (void)number;
    handled++;
}

static void catch_and_leave_one_unclaimed(int number)
{
    ck_assert_int_eq(wait_for(number, NULL, SFIBER_NOW), -ETIMEDOUT);
    raise(number);
}

START_TEST(the_earlier_handler_comes_back_when_the_runtime_ends)
{
    sigaction(SIGUSR2, &(struct sigaction){.sa_handler = own_handler}, NULL);
    for (int i = 0; i < 2; i++) {
        run_task((sfiber_run_attr){0}, catch_and_leave_one_unclaimed, SIGUSR2);
        ck_assert_int_eq(handled, i);
        raise(SIGUSR2);
        ck_assert_int_eq(handled, i + 1);
    }
}
END_TEST

TASK_TEST(bad_signal_sets_and_children_are_refused, .workers = 1)
{
    sigset_t none;
    sigemptyset(&none);
    ck_assert_int_eq(sfiber_wait_signal(NULL, NULL, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_wait_signal(&none, NULL, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(wait_for(SIGKILL, NULL, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(wait_for(SIGSEGV, NULL, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_wait_child(0, NULL, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_wait_child(-1, NULL, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_wait_child(getpid(), NULL, SFIBER_NEVER), -ECHILD);
}

static void *await_child(void *pid)
{
    int status, err = sfiber_wait_child(as_int(pid), &status, SFIBER_NEVER);
    return as_pointer(err ? err : WEXITSTATUS(status));
}

/* The second variant has no descriptor for a pidfd, and so takes the path of older kernels. */
TASK_TEST(a_child_is_waited_for_while_others_run, .workers = 1)
{
    int ends[2];
    char byte;
    make_pair(PIPE, ends);
    pid_t child = fork();
    if (child == 0)
        _exit(read(ends[0], &byte, 1) == 1 ? 42 : 1);

    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    if (variant) {
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){ends[1] + 1, limit.rlim_max});
        ck_assert_int_eq(wait_for(SIGUSR1, NULL, SFIBER_NOW), -EMFILE);
    }
    sfiber_time deadline = soon();
    ck_assert_int_eq(sfiber_wait_child(child, NULL, deadline), -ETIMEDOUT);
    ck_assert_int_ge(sfiber_now(), deadline);
    sfiber_task *waiter = start_on(0, await_child, as_pointer(child));
    sfiber_cancel(waiter);
    ck_assert_int_eq(finish(waiter), -ECANCELED);

    waiter = start_on(0, await_child, as_pointer(child));
    assert_writes(ends[1], "x");
    ck_assert_int_eq(finish(waiter), 42);
    ck_assert_int_eq(sfiber_wait_child(child, NULL, SFIBER_NEVER), -ECHILD);
    setrlimit(RLIMIT_NOFILE, &limit);
    close_pair(ends);
}

static int status_of(pid_t child)
{
    int status;
    ck_assert_int_eq(sfiber_wait_child(child, &status, SFIBER_NEVER), 0);
    return status;
}

TASK_TEST(what_a_forked_child_does_leaves_the_parent_alone, .workers = 2)
{
    int ends[2];
    make_pair(TCP, ends);
    sfiber_task *reader = start_on(1, read_a_byte, as_pointer(ends[0]));
    ck_assert_int_eq(wait_for(SIGUSR1, NULL, SFIBER_NOW), -ETIMEDOUT);
    pid_t child = fork();
    if (child == 0) {
        if (sfiber_close(ends[0]) == 0)
            raise(SIGUSR1);
        _exit(1);
    }
    int status = status_of(child);
    ck_assert(WIFSIGNALED(status) && WTERMSIG(status) == SIGUSR1);
    ck_assert_int_eq(wait_for(SIGUSR1, NULL, SFIBER_NOW), -ETIMEDOUT);
    assert_writes(ends[1], "x");
    ck_assert_int_eq(finish(reader), 1);
    close_pair(ends);
}

static int inherited_ends[2];

static void *read_what_the_parent_waited_for(void *arg)
{
    sfiber_task *reader = start_on(0, read_a_byte, as_pointer(inherited_ends[0]));
    assert_writes(inherited_ends[1], "xy");
    ck_assert_int_eq(finish(reader), 1);
    sfiber_task *waiter = start_on(0, await_signal, as_pointer(SIGUSR1));
    kill(getpid(), SIGUSR1);
    ck_assert_int_eq(finish(waiter), SIGUSR1);
    return arg;
}

/* A runtime that has waited for signals starts a thread as it stops, and here does so in a fork. */
const char *__tsan_default_options(void)
{
    return "die_after_fork=0";
}

static void run_afresh(void)
{
    ck_assert_int_eq(sfiber_run(NULL, read_what_the_parent_waited_for, NULL, NULL), 0);
}

/* This worker stands still until the child has ended, so the first byte is the child's. */
TASK_TEST(a_forked_child_does_io_in_a_runtime_of_its_own, .workers = 1)
{
    make_pair(UNIX_STREAM, inherited_ends);
    sfiber_task *reader = start_on(0, read_a_byte, as_pointer(inherited_ends[0]));
    sfiber_task *waiter = start_on(0, await_signal, as_pointer(SIGUSR1));
    struct outcome child = run_in_child(run_afresh);
    ck_assert_msg(child.status == 0, "%.1000s", child.errors);
    ck_assert_int_eq(finish(reader), 1);
    sfiber_cancel(waiter);
    ck_assert_int_eq(finish(waiter), -ECANCELED);
    close_pair(inherited_ends);
}

static void raise_in_child(void)
{
    raise(SIGUSR1);
}

/* This handler runs before the library's, so it stands for a kill() straight after the fork. */
static void fork_a_child_that_is_signalled_at_once(int variant)
{
    (void)variant;
    ck_assert_int_eq(wait_for(SIGUSR1, NULL, SFIBER_NOW), -ETIMEDOUT);
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    int status = status_of(child);
    ck_assert(WIFSIGNALED(status) && WTERMSIG(status) == SIGUSR1);
    raise(SIGUSR1);
    sigset_t pending;
    ck_assert(sigpending(&pending) == 0 && !sigismember(&pending, SIGUSR1));
    ck_assert_int_eq(wait_for(SIGUSR1, NULL, SFIBER_NOW), SIGUSR1);
}

START_TEST(a_newborn_child_does_not_swallow_a_signal)
{
    ck_assert_int_eq(pthread_atfork(NULL, NULL, raise_in_child), 0);
    run_task((sfiber_run_attr){0}, fork_a_child_that_is_signalled_at_once, 0);
}
END_TEST

/* Has a shell count the descriptors that it inherited, of the numbers below 64. */
static int count_inherited(void)
{
    pid_t child = fork();
    if (child == 0) {
        execl("/bin/sh", "sh", "-c",
              "n=0 i=0; while [ $i -lt 64 ]; do [ -e /proc/self/fd/$i ] && n=$((n + 1)); "
              "i=$((i + 1)); done; exit $n",
              (char *)NULL);
        _exit(127);
    }
    int status;
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert(WIFEXITED(status) && WEXITSTATUS(status) < 127);
    return WEXITSTATUS(status);
}

static void open_one_of_each_and_exec(int inherited)
{
    int ends[2], listener = sfiber_listen(NULL, 0, NULL);
    ends[0] = sfiber_dial("127.0.0.1", port_of(listener), SFIBER_NEVER);
    ends[1] = sfiber_accept(listener, NULL, NULL, SFIBER_NEVER);
    int file = sfiber_open("/dev/null", O_RDONLY, 0, SFIBER_NEVER);
    sfiber_task *reader = start_on(1, read_a_byte, as_pointer(ends[0]));
    ck_assert_int_eq(wait_for(SIGUSR1, NULL, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_int_eq(count_inherited(), inherited);

    /* The control: a descriptor without the flag is noticed. */
    fcntl(file, F_SETFD, 0);
    ck_assert_int_eq(count_inherited(), inherited + 1);
    assert_writes(ends[1], "x");
    ck_assert_int_eq(finish(reader), 1);
    close_pair(ends);
    close_pair((int[]){listener, file});
}

START_TEST(exec_inherits_no_descriptor_of_the_library)
{
    run_task((sfiber_run_attr){.workers = 2}, open_one_of_each_and_exec, count_inherited());
}
END_TEST

static void wait_with_streams_closed(int variant)
{
    int ends[2];
    char byte;
    (void)variant;
    make_pair(PIPE, ends);
    for (int i = 0; i < 2; i++) {
        int low = ends[i];
        ends[i] = fcntl(low, F_DUPFD, 3);
        close(low);
    }
    pid_t child = fork();
    if (child == 0)
        _exit(read(ends[0], &byte, 1) == 1 ? 42 : 1);
    sfiber_task *for_child = start_on(0, await_child, as_pointer(child));
    sfiber_task *for_signal = start_on(1, await_signal, as_pointer(SIGUSR1));

    /* As a daemon does. */
    for (int fd = 0; fd < 3; fd++)
        ck_assert_int_eq(open("/dev/null", O_RDWR), fd);
    kill(getpid(), SIGUSR1);
    assert_writes(ends[1], "x");
    ck_assert_int_eq(finish(for_signal), SIGUSR1);
    ck_assert_int_eq(finish(for_child), 42);
    close_pair(ends);
    for (int fd = 0; fd < 3; fd++)
        close(fd);
}

START_TEST(the_library_keeps_clear_of_the_standard_streams)
{
    for (int fd = 0; fd < 3; fd++)
        close(fd);
    run_task((sfiber_run_attr){.workers = 2}, wait_with_streams_closed, 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_signal_reaches_its_waiter_whether_blocked_or_not, 0, 2);
    tcase_add_test(tests, a_signal_blocked_before_the_runtime_is_not_lost);
    tcase_add_test(tests, real_time_signals_queue_and_each_has_one_taker);
    tcase_add_test(tests, the_earlier_handler_comes_back_when_the_runtime_ends);
    tcase_add_test(tests, bad_signal_sets_and_children_are_refused);
    tcase_add_loop_test(tests, a_child_is_waited_for_while_others_run, 0, 2);
    tcase_add_test(tests, what_a_forked_child_does_leaves_the_parent_alone);
    tcase_add_test(tests, a_forked_child_does_io_in_a_runtime_of_its_own);
    tcase_add_test(tests, a_newborn_child_does_not_swallow_a_signal);
    tcase_add_test(tests, the_library_keeps_clear_of_the_standard_streams);
    tcase_add_test(tests, exec_inherits_no_descriptor_of_the_library);
}
