/* The pool of threads for blocking calls. */
#include <glob.h>
#include <netdb.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "io/helpers.h"
#include "sched/process.h"
#include "support/clock.h"

/* A call that holds its thread until the test opens the gate. */
struct gate {
    sfiber_sem *entered;
    sem_t opened;
    sfiber_abandon_fn *abandon;
    atomic_int runs, abandons;
    void *abandoned_result;
};

static void init_gate(struct gate *gate, sfiber_abandon_fn *abandon)
{
    *gate = (struct gate){.abandon = abandon};
    ck_assert_int_eq(sfiber_sem_create(&gate->entered, 0), 0);
    sem_init(&gate->opened, 0, 0);
}

static void *hold_thread(void *arg)
{
    struct gate *gate = arg;
    gate->runs++;
    sfiber_sem_release(gate->entered);
    sem_wait(&gate->opened);
    return gate;
}

static void note_abandon(void *arg, void *result)
{
    struct gate *gate = arg;
    gate->abandoned_result = result;
    gate->abandons++;
}

static void *call_gate(void *arg)
{
    struct gate *gate = arg;
    void *result = NULL;
    int err = sfiber_call_blocking(hold_thread, gate, &result, gate->abandon, SFIBER_NEVER);
    ck_assert_ptr_eq(result, err ? NULL : gate);
    return as_pointer(err);
}

static sfiber_task *occupy_a_thread(struct gate *gate)
{
    sfiber_task *caller = start_on(0, call_gate, gate);
    ck_assert_int_eq(sfiber_sem_acquire(gate->entered, SFIBER_NEVER), 0);
    return caller;
}

static void release_thread(struct gate *gate, sfiber_task *caller)
{
    sem_post(&gate->opened);
    ck_assert_int_eq(finish(caller), 0);
    sfiber_sem_destroy(gate->entered);
}

TASK_TEST(the_pool_runs_up_to_its_bound_at_once, .workers = 2, .blocking_threads = 3)
{
    struct gate gate;
    sfiber_task *callers[8];
    init_gate(&gate, NULL);
    for (int i = 0; i < 8; i++)
        callers[i] = start_on(i % 2, call_gate, &gate);
    for (int i = 0; i < 3; i++)
        ck_assert_int_eq(sfiber_sem_acquire(gate.entered, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_sem_acquire(gate.entered, sfiber_after_ms(30)), -ETIMEDOUT);
    for (int i = 0; i < 8; i++)
        sem_post(&gate.opened);
    for (int i = 0; i < 8; i++)
        ck_assert_int_eq(finish(callers[i]), 0);
    ck_assert_int_eq(gate.runs, 8);
    sfiber_sem_destroy(gate.entered);
}

static int turns;

static void *take_turn(void *arg)
{
    (void)arg;
    return as_pointer(turns++);
}

static void *queue_for_turn(void *arg)
{
    ck_assert_int_eq(sfiber_call_blocking(take_turn, NULL, &arg, NULL, SFIBER_NEVER), 0);
    return arg;
}

TASK_TEST(queued_calls_run_in_order_unless_withdrawn, .blocking_threads = 1)
{
    struct gate gate, withdrawn;
    sfiber_task *callers[4];
    init_gate(&gate, NULL);
    init_gate(&withdrawn, note_abandon);
    sfiber_task *holder = occupy_a_thread(&gate);
    for (int i = 0; i < 4; i++)
        callers[i] = start_on(0, queue_for_turn, NULL);
    ck_assert_int_eq(sfiber_call_blocking(hold_thread, &withdrawn, NULL, NULL, soon()), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_call_blocking(hold_thread, &withdrawn, NULL, note_abandon, soon()),
                     -ETIMEDOUT);
    ck_assert_int_eq(sfiber_call_blocking(NULL, &withdrawn, NULL, note_abandon, SFIBER_NEVER),
                     -EINVAL);
    release_thread(&gate, holder);
    for (int i = 0; i < 4; i++)
        ck_assert_int_eq(finish(callers[i]), i);
    ck_assert(withdrawn.runs == 0 && withdrawn.abandons == 2 && !withdrawn.abandoned_result);
    sfiber_sem_destroy(withdrawn.entered);
}

TASK_TEST(a_started_call_that_cannot_be_abandoned_is_waited_for, .workers = 1)
{
    struct gate gate;
    init_gate(&gate, NULL);
    sfiber_task *caller = occupy_a_thread(&gate);
    sfiber_cancel(caller);
    ck_assert_int_eq(sfiber_join(caller, NULL, soon()), -ETIMEDOUT);
    release_thread(&gate, caller);
}

static void *open_gate_late(void *gate)
{
    usleep(30000);
    sem_post(&((struct gate *)gate)->opened);
    return NULL;
}

static pthread_t opener;

static void *abandon_a_call(void *arg)
{
    struct gate *gate = arg;
    sfiber_task *caller = occupy_a_thread(gate);
    sfiber_cancel(caller);
    ck_assert_int_eq(finish(caller), -ECANCELED);
    ck_assert_int_eq(gate->abandons, 0);
    ck_assert_int_eq(pthread_create(&opener, NULL, open_gate_late, gate), 0);
    return NULL;
}

START_TEST(an_abandoned_call_is_freed_before_the_runtime_ends)
{
    struct gate gate;
    init_gate(&gate, note_abandon);
    ck_assert_int_eq(sfiber_run(NULL, abandon_a_call, &gate, NULL), 0);
    ck_assert_int_eq(gate.abandons, 1);
    ck_assert_ptr_eq(gate.abandoned_result, &gate);
    pthread_join(opener, NULL);
    sfiber_sem_destroy(gate.entered);
}
END_TEST

static atomic_int allocated;

static void *allocate(void *arg)
{
    allocated++;
    return malloc(as_int(arg));
}

static void release(void *arg, void *result)
{
    (void)arg;
    allocated -= result != NULL;
    free(result);
}

static void *race_the_deadline(void *arg)
{
    for (int i = 0; i < 2000; i++) {
        void *result;
        int err = sfiber_call_blocking(allocate, as_pointer(8), &result, release,
                                       sfiber_after_ns(i % 100 * 500));
        if (err == 0)
            release(NULL, result);
        else if (err != -ETIMEDOUT)
            ck_abort_msg("error %d", err);
    }
    return arg;
}

START_TEST(a_result_that_races_its_deadline_has_one_owner)
{
    ck_assert_int_eq(sfiber_run(NULL, race_the_deadline, NULL, NULL), 0);
    ck_assert_int_eq(allocated, 0);
}
END_TEST

static int count_pool_threads(void)
{
    glob_t found;
    int count = 0;
    ck_assert_int_eq(glob("/proc/self/task/*/comm", 0, NULL, &found), 0);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        char name[32] = "";
        int fd = open(found.gl_pathv[i], O_RDONLY);
        count += read(fd, name, sizeof name - 1) > 0 && strcmp(name, "sfiber-pool\n") == 0;
        close(fd);
    }
    globfree(&found);
    return count;
}

static void fill_the_lane(struct gate *gate, sfiber_task **callers, int count, int running)
{
    init_gate(gate, NULL);
    for (int i = 0; i < count; i++)
        ck_assert_int_eq(sfiber_spawn(&callers[i], NULL, call_gate, gate), 0);
    for (int i = 0; i < running; i++)
        ck_assert_int_eq(sfiber_sem_acquire(gate->entered, SFIBER_NEVER), 0);
}

static void empty_the_lane(struct gate *gate, sfiber_task **callers, int count)
{
    for (int i = 0; i < count; i++)
        sem_post(&gate->opened);
    for (int i = 0; i < count; i++)
        ck_assert_int_eq(finish(callers[i]), 0);
    sfiber_sem_destroy(gate->entered);
}

TASK_TEST(a_full_lane_holds_up_no_file_or_lookup, .workers = 2, .blocking_threads = _i)
{
    static sfiber_task *callers[520];
    const int limit = variant ? variant : 512;
    struct gate gate;
    struct addrinfo *answer;
    fill_the_lane(&gate, callers, limit + 8, limit);
    /* A crowd has left the other lanes a thread each. */
    while (count_pool_threads() != (variant ? limit : limit + 2))
        usleep(1000);

    int file = make_file(0);
    assert_writes(file, "logged");
    sfiber_close(file);
    sfiber_close(sfiber_open("/dev/null", O_RDONLY, 0, SFIBER_NEVER));
    ck_assert_int_eq(sfiber_resolve("localhost", "80", NULL, &answer, SFIBER_NEVER), 0);
    freeaddrinfo(answer);

    ck_assert_int_eq(gate.runs, limit);
    empty_the_lane(&gate, callers, limit + 8);
}

/* With the clock set back, a thread's idle time is over as soon as it starts. */
TASK_TEST(idle_threads_end_and_come_back, .blocking_threads = 12)
{
    sfiber_task *callers[12];
    struct gate gate;
    for (int round = 0; round < 3; round++) {
        fill_the_lane(&gate, callers, 12, 12);
        ck_assert_int_eq(count_pool_threads(), 12);
        clock_stands_at = 2;
        empty_the_lane(&gate, callers, 12);
        while (count_pool_threads() > 1)
            usleep(1000);
        clock_stands_at = 0;
    }
}

static void *count_own_calls(void *arg)
{
    static __thread int calls;
    (void)arg;
    return as_pointer(++calls);
}

TASK_TEST(a_lone_thread_keeps_its_state, .blocking_threads = 1)
{
    clock_stands_at = 2;
    for (int i = 1; i < 5; i++) {
        void *calls;
        ck_assert_int_eq(sfiber_call_blocking(count_own_calls, NULL, &calls, NULL, SFIBER_NEVER),
                         0);
        ck_assert_int_eq(as_int(calls), i);
        usleep(2000);
    }
    clock_stands_at = 0;
}

static void *deadlock_during_an_abandoned_call(void *arg)
{
    sfiber_sem *never;
    abandon_a_call(arg);
    pthread_detach(opener);
    ck_assert_int_eq(sfiber_sem_create(&never, 0), 0);
    ck_assert_int_eq(sfiber_sem_acquire(never, SFIBER_NEVER), -ECANCELED);
    sfiber_sem_destroy(never);
    return NULL;
}

/* It is the opener's thread that holds the report up, until that has gone too. */
static void outwait_the_opener(void *arg, void *result)
{
    note_abandon(arg, result);
    for (struct stat threads; stat("/proc/self/task", &threads) == 0 && threads.st_nlink > 4;)
        usleep(1000);
}

static void run_into_a_deadlock(void)
{
    struct gate gate;
    init_gate(&gate, outwait_the_opener);
    _exit(-sfiber_run(NULL, deadlock_during_an_abandoned_call, &gate, NULL));
}

START_TEST(a_deadlock_is_reported_once_an_abandoned_call_has_ended)
{
    struct outcome outcome = run_in_child(run_into_a_deadlock);
    ck_assert_int_eq(WEXITSTATUS(outcome.status), EDEADLK);
    ck_assert_ptr_nonnull(strstr(outcome.errors, "deadlock"));
}
END_TEST

/* Returns the signal that killed a new process which sent itself `number`, or 0. */
static void *start_a_process(void *number)
{
    char command[32];
    pid_t child;
    int status;
    snprintf(command, sizeof command, "kill -%d $$", as_int(number));
    char *arguments[] = {"sh", "-c", command, NULL};
    ck_assert_int_eq(posix_spawn(&child, "/bin/sh", NULL, NULL, arguments, environ), 0);
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    return as_pointer(WIFSIGNALED(status) ? WTERMSIG(status) : 0);
}

static void *is_blocked(void *number)
{
    sigset_t mask;
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    ck_assert_int_eq(sfiber_sleep_until(SFIBER_NOW), -SFIBER_ENOTASK);
    return as_pointer(sigismember(&mask, as_int(number)));
}

static int on_pool(sfiber_fn *fn, int number)
{
    void *result;
    ck_assert_int_eq(sfiber_call_blocking(fn, as_pointer(number), &result, NULL, SFIBER_NEVER), 0);
    return as_int(result);
}

TASK_TEST(a_call_has_the_mask_of_its_caller, .workers = 1)
{
    signal(SIGUSR1, SIG_DFL);
    ck_assert(!on_pool(is_blocked, SIGUSR1));
    ck_assert_int_eq(on_pool(start_a_process, SIGUSR1), SIGUSR1);

    /* The idle thread must not take what the program now means to wait for. */
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    pthread_sigmask(SIG_BLOCK, &set, NULL);
    kill(getpid(), SIGUSR1);
    ck_assert(on_pool(is_blocked, SIGUSR1));
    ck_assert_int_eq(sigtimedwait(&set, NULL, &(struct timespec){0}), SIGUSR1);
}

static void *write_a_byte(void *fd)
{
    return as_pointer(write(as_int(fd), "x", 1) < 0 ? errno : 0);
}

static void *write_to_nobody(void *arg)
{
    int ends[2];
    make_pair(PIPE, ends);
    close(ends[0]);
    if (on_pool(write_a_byte, ends[1]) == EPIPE)
        fputs("the pool survived\n", stderr);
    write_a_byte(as_pointer(ends[1]));
    return arg;
}

static void run_a_writer_to_nobody(void)
{
    signal(SIGPIPE, SIG_DFL);
    sfiber_run(NULL, write_to_nobody, NULL, NULL);
}

START_TEST(sigpipe_kills_everywhere_but_on_the_pool)
{
    assert_dies(run_a_writer_to_nobody, SIGPIPE, "the pool survived");
}
END_TEST

static const int signals_of_writes[] = {SIGPIPE, SIGXFSZ};

/* Returns the error of a write that raises the signal. */
static void *fail_to_write(void *number)
{
    int ends[2];
    struct rlimit usual;
    getrlimit(RLIMIT_FSIZE, &usual);
    if (as_int(number) == SIGPIPE) {
        make_pair(PIPE, ends);
        close(ends[0]);
    } else {
        ends[1] = make_file(0);
        setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, usual.rlim_max});
    }
    void *error = write_a_byte(as_pointer(ends[1]));
    setrlimit(RLIMIT_FSIZE, &usual);
    close(ends[1]);
    return error;
}

static atomic_int handled;

static void count_signal(int number)
{
    (void)number;
    handled++;
}

TASK_TEST(a_failed_write_changes_no_action_and_leaves_nothing_pending, .blocking_threads = 1)
{
    int number = signals_of_writes[variant], error = number == SIGPIPE ? EPIPE : EFBIG;
    signal(number, SIG_DFL);
    ck_assert_int_eq(on_pool(fail_to_write, number), error);
    ck_assert(signal(number, count_signal) == SIG_DFL);

    ck_assert(!on_pool(is_blocked, number));
    ck_assert_int_eq(handled, 0);
    ck_assert_int_eq(on_pool(fail_to_write, number), error);
    ck_assert_int_eq(handled, 1);
}

static void *fork_and_look_at_mask(void *number)
{
    int status;
    pid_t child = fork();
    if (child == 0) {
        sigset_t mask;
        pthread_sigmask(SIG_BLOCK, NULL, &mask);
        _exit(sigismember(&mask, as_int(number)));
    }
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    return as_pointer(status);
}

static void *unblock_and_start_a_process(void *number)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, as_int(number));
    pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    return start_a_process(number);
}

TASK_TEST(a_new_process_can_have_the_mask_of_the_caller, .blocking_threads = 1)
{
    sigset_t set;
    signal(SIGPIPE, SIG_DFL);
    ck_assert_int_eq(on_pool(fork_and_look_at_mask, SIGPIPE), 0);
    /* This adds fork handlers that run after the pool's. */
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    ck_assert_int_eq(sfiber_wait_signal(&set, NULL, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_int_eq(on_pool(fork_and_look_at_mask, SIGPIPE), 0);

    ck_assert_int_eq(on_pool(unblock_and_start_a_process, SIGPIPE), SIGPIPE);
    ck_assert_int_eq(on_pool(fail_to_write, SIGPIPE), EPIPE);

    signal(SIGPIPE, count_signal);
    ck_assert_int_eq(on_pool(start_a_process, SIGPIPE), SIGPIPE);
}

static void *end_thread(void *arg)
{
    pthread_exit(arg);
}

static void *end_a_thread_of_the_pool(void *arg)
{
    on_pool(end_thread, 0);
    return arg;
}

static void run_a_call_that_ends_its_thread(void)
{
    sfiber_run(NULL, end_a_thread_of_the_pool, NULL, NULL);
}

START_TEST(a_call_that_ends_its_thread_is_reported)
{
    assert_dies(run_a_call_that_ends_its_thread, SIGABRT, "ended its thread");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, the_pool_runs_up_to_its_bound_at_once);
    tcase_add_test(tests, queued_calls_run_in_order_unless_withdrawn);
    tcase_add_test(tests, a_started_call_that_cannot_be_abandoned_is_waited_for);
    tcase_add_test(tests, an_abandoned_call_is_freed_before_the_runtime_ends);
    tcase_add_test(tests, a_result_that_races_its_deadline_has_one_owner);
    tcase_add_loop_test(tests, a_full_lane_holds_up_no_file_or_lookup, 0, 3);
    tcase_add_test(tests, idle_threads_end_and_come_back);
    tcase_add_test(tests, a_lone_thread_keeps_its_state);
    add_test_unless(tests, a_deadlock_is_reported_once_an_abandoned_call_has_ended,
                    is_emulated() || SANITIZED,
                    "qemu and the sanitizers have threads of their own");
    tcase_add_test(tests, a_call_has_the_mask_of_its_caller);
    tcase_add_test(tests, sigpipe_kills_everywhere_but_on_the_pool);
    tcase_add_loop_test(tests, a_failed_write_changes_no_action_and_leaves_nothing_pending, 0, 2);
    tcase_add_test(tests, a_new_process_can_have_the_mask_of_the_caller);
    tcase_add_test(tests, a_call_that_ends_its_thread_is_reported);
}
