/* Threads have shadow and unsafe stacks of their own, however they start and end. */
#include <aio.h>
#include <errno.h>
#include <fcntl.h>
#include <mqueue.h>
#include <netdb.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <threads.h>
#include <time.h>
#include <unistd.h>

#include "abi/abi.h"

#define MIB ((size_t)1024 * 1024)

static sem_t progress;
static atomic_int count;

static void *run_thread(size_t stack_size, void *(*fn)(void *), void *arg)
{
    pthread_attr_t attr;
    pthread_t thread;
    void *result;
    pthread_attr_init(&attr);
    ck_assert_int_eq(pthread_attr_setstacksize(&attr, stack_size), 0);
    ck_assert_int_eq(pthread_create(&thread, &attr, fn, arg), 0);
    ck_assert_int_eq(pthread_join(thread, &result), 0);
    pthread_attr_destroy(&attr);
    return result;
}

static pthread_barrier_t all_deep;

static void wait_for_all(void)
{
    pthread_barrier_wait(&all_deep);
}

static void *go_deep_together(void *depth)
{
    for (int round = 0; round < 20; round++)
        descend((int)(intptr_t)depth, wait_for_all);
    return depth;
}

static int go_deep_in_c11(void *depth)
{
    return (int)(intptr_t)go_deep_together(depth);
}

TEST_EVERYWHERE(threads_do_not_share_stacks)
{
    pthread_t posix;
    thrd_t c11;
    void *posix_result;
    int c11_result;
    pthread_barrier_init(&all_deep, NULL, 3);
    ck_assert_int_eq(pthread_create(&posix, NULL, go_deep_together, (void *)30), 0);
    ck_assert_int_eq(thrd_create(&c11, go_deep_in_c11, (void *)40), thrd_success);
    go_deep_together((void *)50);
    pthread_join(posix, &posix_result);
    thrd_join(c11, &c11_result);
    ck_assert_ptr_eq(posix_result, (void *)30);
    ck_assert_int_eq(c11_result, 40);
}

static void *use_48_mib(void *result)
{
    volatile char large[48 * MIB];
    __asm__ volatile("" : : "r"(large) : "memory");
    large[0] = large[sizeof(large) - 1] = 1;
    return result;
}

START_TEST(a_large_thread_can_use_its_size)
{
    ck_assert_ptr_eq(run_thread(50 * MIB, use_48_mib, &count), &count);
}
END_TEST

static void clean_up(void *unused)
{
    (void)unused;
    descend(10, NULL);
    count += stock_increment(0);
}

static void leave_by_pthread_exit(void)
{
    pthread_exit(&count);
}

static bool may_cancel;

static void wait_to_be_cancelled(void)
{
    __atomic_store_n(&may_cancel, true, __ATOMIC_RELEASE);
    for (;;)
        pause();
}

static void spin_until_cancelled(void)
{
    /* NOLINTNEXTLINE(cert-pos47-c): under test. */
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
    /* It tells from inside, since neither sem_post() nor lazy binding is safe to cancel. */
    stock_spin_for_ever(&may_cancel);
}

NOINLINE static void end_below_a_handler(void (*end)(void))
{
    pthread_cleanup_push(clean_up, NULL);
    descend(10, end);
    pthread_cleanup_pop(0);
}

static void *end_below_handlers(void *end)
{
    pthread_key_t key;
    pthread_key_create(&key, clean_up);
    pthread_setspecific(key, &key);
    pthread_cleanup_push(clean_up, NULL);
    end_below_a_handler((void (*)(void))end);
    pthread_cleanup_pop(0);
    return NULL;
}

START_TEST(pthread_exit_runs_handlers_and_destructors)
{
    ck_assert_ptr_eq(run_thread(MIB, end_below_handlers, (void *)leave_by_pthread_exit), &count);
    ck_assert_int_eq(count, 3);
}
END_TEST

START_TEST(cancellation_runs_handlers_and_destructors)
{
    pthread_t thread;
    void *result;
    void (*end)(void) = _i ? spin_until_cancelled : wait_to_be_cancelled;
    ck_assert_int_eq(pthread_create(&thread, NULL, end_below_handlers, (void *)end), 0);
    while (!__atomic_load_n(&may_cancel, __ATOMIC_ACQUIRE))
        sched_yield();
    pthread_cancel(thread);
    pthread_join(thread, &result);
    ck_assert_ptr_eq(result, PTHREAD_CANCELED);
    ck_assert_int_eq(count, 3);
}
END_TEST

static pthread_t first_thread;

static void say_done(void)
{
    descend(10, NULL);
    fputs("done", stderr);
}

static void *outlive_first_thread(void *unused)
{
    pthread_join(first_thread, NULL);
    run_at(2, say_done);
    return unused;
}

static void end_first_thread_first(void)
{
    pthread_t other;
    first_thread = pthread_self();
    atexit(say_done);
    pthread_create(&other, NULL, outlive_first_thread, NULL);
    pthread_exit(NULL);
}

START_TEST(the_first_thread_may_end_first)
{
    struct outcome outcome = run_in_child(end_first_thread_first);
    ck_assert_str_eq(outcome.errors, "donedone");
    ck_assert_int_eq(outcome.status, 0);
}
END_TEST

static void notified(union sigval value)
{
    descend(10, NULL);
    count += value.sival_int;
    sem_post(&progress);
}

static const struct sigevent notify_on_a_thread = {
    .sigev_notify = SIGEV_THREAD,
    .sigev_notify_function = notified,
    .sigev_value.sival_int = 1,
};

START_TEST(threads_that_libc_starts_for_notifications_work)
{
    sem_init(&progress, 0, 0);
    struct sigevent event = notify_on_a_thread;
    timer_t timer;
    ck_assert_int_eq(timer_create(CLOCK_MONOTONIC, &event, &timer), 0);
    timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL);

    char byte;
    struct aiocb request = {
        .aio_fildes = open("/dev/zero", O_RDWR),
        .aio_buf = &byte,
        .aio_nbytes = 1,
        .aio_sigevent = event,
    };
    struct aiocb listed = request, written = request, synced = request;
    ck_assert_int_eq(aio_read(&request), 0);
    ck_assert_int_eq(aio_write(&written), 0);
    ck_assert_int_eq(aio_fsync(O_SYNC, &synced), 0);
    ck_assert_int_eq(lio_listio(LIO_NOWAIT, (struct aiocb *[]){&listed}, 1, &event), 0);

    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST};
    struct gaicb lookup = {.ar_name = "127.0.0.1", .ar_request = &hints};
    ck_assert_int_eq(getaddrinfo_a(GAI_NOWAIT, (struct gaicb *[]){&lookup}, 1, &event), 0);

    for (int i = 0; i < 7; i++)
        sem_wait(&progress);
    ck_assert_int_eq(count, 7);
}
END_TEST

static mqd_t open_own_queue(void)
{
    char name[32];
    snprintf(name, sizeof(name), "/sfiber-test-%d", getpid());
    struct mq_attr small = {.mq_maxmsg = 1, .mq_msgsize = 1};
    mqd_t queue = mq_open(name, O_RDWR | O_CREAT | O_EXCL, 0600, &small);
    if (queue >= 0)
        mq_unlink(name);
    return queue;
}

START_TEST(a_message_queue_notifies_on_a_thread)
{
    sem_init(&progress, 0, 0);
    struct sigevent event = notify_on_a_thread;
    mqd_t queue = open_own_queue();
    ck_assert_int_eq(mq_notify(queue, &event), 0);
    ck_assert_int_eq(mq_send(queue, "x", 1, 0), 0);
    sem_wait(&progress);
    ck_assert_int_eq(count, 1);
}
END_TEST

static bool has_message_queues(void)
{
    mqd_t queue = open_own_queue();
    return queue >= 0 && mq_close(queue) == 0;
}

static void go_deep(void)
{
    descend(10, NULL);
    count++;
}

/* A thread that sfiber never saw start gets its stacks as the first thread does. */
START_TEST(a_stack_limit_larger_than_memory_is_no_obstacle)
{
    rlim_t stack = _i ? RLIM_INFINITY : (rlim_t)1 << 50;
    ck_assert_int_eq(setrlimit(RLIMIT_STACK, &(struct rlimit){stack, RLIM_INFINITY}), 0);
    if (_i)
        setrlimit(_i == 1 ? RLIMIT_AS : RLIMIT_DATA, &(struct rlimit){768 * MIB, 768 * MIB});
    stock_call_on_unseen_thread(SFIBER_CALLBACK(go_deep));
    ck_assert_int_eq(count, 1);
}
END_TEST

static void *read_mask(void *mask)
{
    pthread_sigmask(SIG_BLOCK, NULL, mask);
    return NULL;
}

/* Hardened, it starts with all signals blocked. The stress test sends them at that moment. */
START_TEST(a_thread_has_its_creators_mask_or_the_default_one)
{
    sigset_t wanted, found;
    pthread_attr_t defaults;
    pthread_t thread;
    sigemptyset(&wanted);
    sigaddset(&wanted, SIGUSR2);
    if (_i) {
        pthread_attr_init(&defaults);
        ck_assert_int_eq(pthread_attr_setsigmask_np(&defaults, &wanted), 0);
        ck_assert_int_eq(pthread_setattr_default_np(&defaults), 0);
        pthread_attr_destroy(&defaults);
    } else {
        pthread_sigmask(SIG_SETMASK, &wanted, NULL);
    }
    ck_assert_int_eq(pthread_create(&thread, NULL, read_mask, &found), 0);
    ck_assert_int_eq(pthread_join(thread, NULL), 0);
    for (int number = 1; number < SIGRTMAX; number++)
        ck_assert_int_eq(sigismember(&found, number), number == SIGUSR2);
}
END_TEST

static bool can_raise_stack_limit(void)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_STACK, &limit) == 0 && limit.rlim_max == RLIM_INFINITY &&
           limit.rlim_cur <= 64 * MIB;
}

#ifdef SFIBER_HARDENED
/* The length of the readable run of pages round `address`. */
static size_t readable_round(uintptr_t address)
{
    size_t page = (size_t)getpagesize();
    uintptr_t low = address & -page, high = low;
    while (is_readable(low - page))
        low -= page;
    while (is_readable(high))
        high += page;
    return high - low;
}

static void *measure_stacks(void *size)
{
    struct pointers here = read_pointers();
    ck_assert_uint_eq(readable_round(here.unsafe - 1), (size_t)size);
    if (HAS_SHADOW_STACK)
        ck_assert_uint_eq(readable_round(here.shadow), (size_t)size);
    return NULL;
}

START_TEST(stacks_are_sized_like_the_thread_and_guarded)
{
    run_thread(MIB / 4, measure_stacks, (void *)(MIB / 4));
    run_thread(MIB, measure_stacks, (void *)MIB);
}
END_TEST

TEST_EVERYWHERE(the_builtins_of_safestack_describe_the_stack_in_use)
{
    char local[64];
    __asm__ volatile("" : : "r"(local) : "memory");
    char *bottom = __builtin___get_unsafe_stack_bottom();
    char *top = __builtin___get_unsafe_stack_top();
    char *pointer = __builtin___get_unsafe_stack_ptr();
    ck_assert(bottom < pointer && pointer <= local && local < top);
    ck_assert(is_readable((uintptr_t)bottom) && !is_readable((uintptr_t)bottom - 1));
}

static struct pointers noted;
static pid_t noted_thread;

static void note_stacks(void)
{
    noted = read_pointers();
    noted_thread = gettid();
    ck_assert_int_eq(sfiber_report_overflows(), 0);
}

static void *note_stacks_in_thread(void *unused)
{
    note_stacks();
    return unused;
}

static void *do_nothing(void *unused)
{
    return unused;
}

START_TEST(stacks_are_freed_once_the_thread_is_gone)
{
    if (_i)
        stock_call_on_unseen_thread(SFIBER_CALLBACK(note_stacks));
    else
        run_thread(8 * MIB, note_stacks_in_thread, NULL);
    while (tgkill(getpid(), noted_thread, 0) == 0)
        sched_yield();
    ck_assert(is_readable(noted.unsafe - 1));

    /* This frees them, and fails before it maps anything that could take their place. */
    pthread_attr_t absurd;
    pthread_t thread;
    pthread_attr_init(&absurd);
    pthread_attr_setstacksize(&absurd, (size_t)1 << 60);
    ck_assert_int_eq(pthread_create(&thread, &absurd, do_nothing, NULL), EAGAIN);
    ck_assert(!is_readable(noted.unsafe - 1));
    ck_assert(!HAS_SHADOW_STACK || !is_readable(noted.shadow));
}
END_TEST
#endif

void add_tests(TCase *tests)
{
    add_everywhere(tests, threads_do_not_share_stacks);
    tcase_add_test(tests, a_large_thread_can_use_its_size);
    tcase_add_test(tests, pthread_exit_runs_handlers_and_destructors);
    tcase_add_loop_test(tests, cancellation_runs_handlers_and_destructors, 0, 2);
    tcase_add_test(tests, the_first_thread_may_end_first);
    tcase_add_loop_test(tests, a_thread_has_its_creators_mask_or_the_default_one, 0, 2);
    tcase_add_test(tests, threads_that_libc_starts_for_notifications_work);
    add_test_unless(tests, a_message_queue_notifies_on_a_thread,
                    is_emulated() || !has_message_queues(), "mq_notify is not available here");
    add_loop_test_unless(tests, a_stack_limit_larger_than_memory_is_no_obstacle, 3,
                         is_emulated() || !can_raise_stack_limit(),
                         "the stack limit cannot be raised from an ordinary size here");
#ifdef SFIBER_HARDENED
    add_everywhere(tests, the_builtins_of_safestack_describe_the_stack_in_use);
    tcase_add_test(tests, stacks_are_sized_like_the_thread_and_guarded);
    tcase_add_loop_test(tests, stacks_are_freed_once_the_thread_is_gone, 0, 2);
#endif
}
