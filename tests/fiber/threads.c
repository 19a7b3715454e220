/* Fibers among threads that start, end and fork. */
#include <semaphore.h>
#include <signal.h>
#include <string.h>

#include "support/stacks.h"

static sem_t arrived, may_go;
static sfiber *shared;

static void pause_for_the_test(void)
{
    sem_post(&arrived);
    sem_wait(&may_go);
}

static void *pause_running_then_suspend(void *unused)
{
    pause_for_the_test();
    return sfiber_suspend(unused);
}

static void *host_a_fiber(void *unused)
{
    shared = make_fiber(pause_running_then_suspend, unused);
    sfiber_resume(shared, NULL);
    pause_for_the_test();
    return NULL;
}

/* Returns with `shared` running on the new thread. */
static pthread_t start_host(void)
{
    pthread_t thread;
    sem_init(&arrived, 0, 0);
    sem_init(&may_go, 0, 0);
    ck_assert_int_eq(pthread_create(&thread, NULL, host_a_fiber, NULL), 0);
    sem_wait(&arrived);
    return thread;
}

START_TEST(a_started_fiber_is_its_threads_until_that_ends)
{
    pthread_t thread = start_host();
    ck_assert_int_eq(sfiber_destroy(shared), -EBUSY);
    sem_post(&may_go);
    sem_wait(&arrived);
    ck_assert_int_eq(sfiber_destroy(shared), -EPERM);
    sem_post(&may_go);
    pthread_join(thread, NULL);
    ck_assert_int_eq(sfiber_destroy(shared), 0);
    ck_assert_ptr_eq(finish(make_fiber(suspend_once, NULL)), NULL);
}
END_TEST

static void *destroy(void *fiber)
{
    return AS_POINTER(-sfiber_destroy(fiber));
}

START_TEST(any_thread_may_destroy_a_new_or_finished_fiber)
{
    ck_assert_ptr_null(run_on_thread(destroy, make_fiber(return_argument, NULL)));
    sfiber *finished = make_fiber(return_argument, NULL);
    sfiber_resume(finished, NULL);
    ck_assert_ptr_null(run_on_thread(destroy, finished));
    ck_assert_ptr_eq(run_on_thread(destroy, sfiber_self()), AS_POINTER(EINVAL));
}
END_TEST

#define FAMILY 64
static sfiber *family[FAMILY];

static void *raise_family(void *index)
{
    uintptr_t next = (uintptr_t)index + 1;
    if (next < FAMILY)
        sfiber_resume(family[next] = make_fiber(raise_family, AS_POINTER(next)), NULL);
    return next == 0 ? NULL : sfiber_suspend(NULL);
}

static void *destroy_every_other(void *first)
{
    int errors = 0;
    for (uintptr_t i = (uintptr_t)first; i < FAMILY; i += 2)
        errors += sfiber_destroy(family[i]) != 0;
    return AS_POINTER(errors);
}

START_TEST(two_threads_may_share_the_clearing_of_an_ended_threads_family)
{
    run_on_thread(raise_family, AS_POINTER(-1));
    uintptr_t address = (uintptr_t)family[0];
    pthread_t helper;
    void *errors = NULL;
    ck_assert_int_eq(pthread_create(&helper, NULL, destroy_every_other, AS_POINTER(1)), 0);
    ck_assert_ptr_null(destroy_every_other(AS_POINTER(0)));
    pthread_join(helper, &errors);
    ck_assert_ptr_null(errors);
    sfiber_trim();
    ck_assert(!is_accessible(address));
}
END_TEST

static struct extent used[SF_STACK_KINDS];

static void *use_a_fiber(void *unused)
{
    sfiber *fiber = make_fiber(return_argument, unused);
    for (unsigned kind = 0; kind < SF_STACK_KINDS; kind++)
        used[kind] = stack_of(fiber, kind);
    return finish(fiber);
}

static unsigned count_used_stacks_left(void)
{
    unsigned count = 0;
    for (unsigned kind = 0; kind < SF_STACK_KINDS; kind++)
        count += is_accessible(used[kind].high - 1);
    return count;
}

START_TEST(spare_stacks_last_until_a_trim)
{
    use_a_fiber(NULL);
    ck_assert_uint_eq(count_used_stacks_left(), SF_STACK_KINDS);
    sfiber_trim();
    ck_assert_uint_eq(count_used_stacks_left(), 0);
}
END_TEST

static void *use_a_fiber_with_a_signal_stack(void *signal_stack)
{
    use_a_fiber(NULL);
    sigaltstack(NULL, signal_stack);
    return NULL;
}

START_TEST(an_ending_thread_frees_its_spare_stacks_and_its_signal_stack)
{
    stack_t signal_stack = {0};
    ck_assert_int_eq(sfiber_report_overflows(), 0);
    run_on_thread(use_a_fiber_with_a_signal_stack, &signal_stack);
    ck_assert_uint_eq(count_used_stacks_left(), 0);
    ck_assert_ptr_nonnull(signal_stack.ss_sp);
    ck_assert(!is_accessible((uintptr_t)signal_stack.ss_sp));
}
END_TEST

static void use_a_fiber_late(void *unused)
{
    use_a_fiber(unused);
}

static void *end_with_a_destructor(void *use_one_first)
{
    if (use_one_first)
        finish(make_fiber(return_argument, NULL));
    pthread_key_t key;
    ck_assert_int_eq(pthread_key_create(&key, use_a_fiber_late), 0);
    pthread_setspecific(key, &used);
    return NULL;
}

START_TEST(fibers_work_in_a_threads_last_destructors_and_leave_nothing)
{
    sfiber_self();
    run_on_thread(end_with_a_destructor, AS_POINTER(_i));
    ck_assert_uint_ne(used[SF_MACHINE].high, 0);
    ck_assert_uint_eq(count_used_stacks_left(), 0);
}
END_TEST

static void *exit_thread(void *result)
{
    pthread_exit(result);
}

static void *exit_inside_a_fiber(void *result)
{
    shared = make_fiber(exit_thread, result);
    sfiber_resume(shared, NULL);
    return NULL;
}

START_TEST(a_thread_may_end_inside_a_fiber)
{
    ck_assert_ptr_eq(run_on_thread(exit_inside_a_fiber, &shared), &shared);
    ck_assert_int_eq(sfiber_destroy(shared), 0);
    ck_assert_ptr_eq(finish(make_fiber(return_argument, &shared)), &shared);
}
END_TEST

static void *keep_a_pattern(void *seed)
{
    unsigned char bytes[512];
    memset(bytes, (int)(uintptr_t)seed, sizeof(bytes));
    ESCAPE(bytes);
    sfiber_suspend(NULL);
    return AS_POINTER(bytes[0] == (uintptr_t)seed && !memcmp(bytes, bytes + 1, sizeof(bytes) - 1));
}

/* Trimming each round sends every stack back to the regions that all threads share. */
static bool churn_once(uintptr_t seed)
{
    sfiber *fibers[12];
    for (size_t i = 0; i < SF_COUNT_OF(fibers); i++) {
        sfiber_attr attr = {.stack_size = (64 + i % 3 * 64) * KIB};
        fibers[i] = make_fiber_with(attr, keep_a_pattern, AS_POINTER(seed * 16 + i));
        sfiber_resume(fibers[i], NULL);
    }
    bool intact = true;
    for (size_t i = 0; i < SF_COUNT_OF(fibers); i++)
        intact &= finish(fibers[i]) != NULL;
    sfiber_trim();
    return intact;
}

static void *churn(void *seed)
{
    bool intact = true;
    for (int round = 0; round < 20; round++)
        intact &= churn_once((uintptr_t)seed);
    return AS_POINTER(intact);
}

START_TEST(threads_never_get_the_same_stack)
{
    pthread_t threads[4];
    for (size_t i = 0; i < SF_COUNT_OF(threads); i++)
        ck_assert_int_eq(pthread_create(&threads[i], NULL, churn, AS_POINTER(i)), 0);
    for (size_t i = 0; i < SF_COUNT_OF(threads); i++) {
        void *intact = NULL;
        pthread_join(threads[i], &intact);
        ck_assert(intact);
    }
}
END_TEST

static void assert_passes_in_child(void (*body)(void))
{
    struct outcome outcome = run_in_child(body);
    ck_assert_msg(outcome.status == 0, "status %#x: %.1000s", outcome.status, outcome.errors);
}

static void finish_shared(void)
{
    ck_assert(is_guarded(shared));
    ck_assert(finish(shared));
    ck_assert(churn_once(1));
}

static void *fork_here(void *unused)
{
    assert_passes_in_child(finish_shared);
    return unused;
}

START_TEST(a_forked_child_has_its_own_copy_of_each_fiber_with_guards)
{
    choose_guards(_i);
    shared = make_fiber(keep_a_pattern, AS_POINTER(7));
    sfiber_resume(shared, NULL);
    fork_here(NULL);
    finish(make_fiber(fork_here, NULL));
    finish_shared();
}
END_TEST

static void destroy_shared(void)
{
    ck_assert_int_eq(sfiber_destroy(shared), 0);
    ck_assert(churn_once(1));
}

START_TEST(in_a_forked_child_the_other_threads_have_ended)
{
    pthread_t thread = start_host();
    assert_passes_in_child(destroy_shared);
    ck_assert_int_eq(sfiber_destroy(shared), -EBUSY);
    sem_post(&may_go);
    sem_post(&may_go);
    pthread_join(thread, NULL);
}
END_TEST

#define FORKS 12

/* A bounded burst for each fork: without a pause it could keep the lock from the fork for long. */
static void *churn_during_each_fork(void *unused)
{
    for (int i = 0; i < FORKS; i++) {
        sem_wait(&may_go);
        sem_post(&arrived);
        churn_once(2);
        churn_once(3);
    }
    return unused;
}

static void make_one(void)
{
    finish(make_fiber(suspend_once, NULL));
}

START_TEST(a_fork_never_inherits_the_lock_on_stacks)
{
    pthread_t thread;
    sem_init(&arrived, 0, 0);
    sem_init(&may_go, 0, 0);
    ck_assert_int_eq(pthread_create(&thread, NULL, churn_during_each_fork, NULL), 0);
    for (int i = 0; i < FORKS; i++) {
        sem_post(&may_go);
        sem_wait(&arrived);
        assert_passes_in_child(make_one);
    }
    pthread_join(thread, NULL);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_started_fiber_is_its_threads_until_that_ends);
    tcase_add_test(tests, any_thread_may_destroy_a_new_or_finished_fiber);
    tcase_add_test(tests, two_threads_may_share_the_clearing_of_an_ended_threads_family);
    tcase_add_test(tests, spare_stacks_last_until_a_trim);
    tcase_add_test(tests, an_ending_thread_frees_its_spare_stacks_and_its_signal_stack);
    tcase_add_loop_test(tests, fibers_work_in_a_threads_last_destructors_and_leave_nothing, 0, 2);
    add_test_unless(tests, a_thread_may_end_inside_a_fiber, UNDER_TSAN,
                    "TSan refuses pthread_exit() in a fiber");
    tcase_add_test(tests, threads_never_get_the_same_stack);
    const char *reason = "TSan takes fibers for threads, and cannot follow a fork of several";
    add_loop_test_unless(tests, a_forked_child_has_its_own_copy_of_each_fiber_with_guards,
                         GUARD_KINDS, UNDER_TSAN, reason);
    add_test_unless(tests, in_a_forked_child_the_other_threads_have_ended, UNDER_TSAN, reason);
    add_test_unless(tests, a_fork_never_inherits_the_lock_on_stacks, UNDER_SANITIZER,
                    "the child may inherit one of the sanitizer's own locks");
}
