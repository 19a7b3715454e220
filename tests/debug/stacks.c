/* Bounds and high-water marks. */
#include <pthread.h>

#include "support/test.h"

#define KIB ((ssize_t)1024)

/* What the frames round a measured array may add, with a sanitizer's or the library's own. */
#define SLACK (12 * KIB)

static const sfiber_attr measured = {.flags = SFIBER_MEASURE_STACK};

/* Zeroes, which a search for untouched memory would miss. */
__attribute__((noinline)) static void *use_stack(void *size)
{
    volatile char *array = __builtin_alloca((size_t)size);
    for (size_t i = 0; i < (size_t)size; i++)
        array[i] = 0;
    __asm__ volatile("" : : "r"(&array) : "memory");
    return NULL;
}

static void assert_peak_near(ssize_t peak, ssize_t used)
{
    ck_assert_int_ge(peak, used);
    ck_assert_int_lt(peak, used + SLACK);
}

static bool is_between(const volatile void *address, const void *low, const void *high)
{
    return (uintptr_t)address >= (uintptr_t)low && (uintptr_t)address < (uintptr_t)high;
}

static void *check_own_bounds(void *least)
{
    sfiber_bounds bounds;
    ck_assert_int_eq(sfiber_stack_bounds(sfiber_self(), &bounds), 0);
    ck_assert(is_between(__builtin_frame_address(0), bounds.low, bounds.high));
    ck_assert_uint_ge((char *)bounds.high - (char *)bounds.low, (size_t)least);
    if (sfiber_features() & SFIBER_HAS_SAFE_STACK) {
        ck_assert(is_between(&bounds, bounds.unsafe_low, bounds.unsafe_high));
        ck_assert_uint_ge((char *)bounds.unsafe_high - (char *)bounds.unsafe_low, (size_t)least);
    } else {
        ck_assert(!bounds.unsafe_low && !bounds.unsafe_high);
    }
    return NULL;
}

START_TEST(bounds_hold_the_frames_of_a_fiber)
{
    sfiber *fiber;
    sfiber_attr attr = {.stack_size = 100000};
    ck_assert_int_eq(sfiber_create(&fiber, &attr, check_own_bounds, (void *)attr.stack_size), 0);
    sfiber_resume(fiber, NULL);
    ck_assert(sfiber_done(fiber));
    sfiber_destroy(fiber);
}
END_TEST

START_TEST(bounds_hold_the_frames_of_a_thread)
{
    pthread_t thread;
    check_own_bounds((void *)(16 * KIB));
    ck_assert_int_eq(pthread_create(&thread, NULL, check_own_bounds, (void *)(16 * KIB)), 0);
    pthread_join(thread, NULL);
}
END_TEST

static void *ask_of_another_thread(void *own)
{
    ck_assert_int_eq(sfiber_stack_bounds(own, &(sfiber_bounds){0}), -EPERM);
    ck_assert_int_eq(sfiber_backtrace(own, NULL, 0), -EPERM);
    return NULL;
}

START_TEST(the_own_fiber_of_another_thread_is_refused)
{
    pthread_t thread;
    ck_assert_int_eq(pthread_create(&thread, NULL, ask_of_another_thread, sfiber_self()), 0);
    pthread_join(thread, NULL);
}
END_TEST

START_TEST(peak_is_right_on_a_reused_stack)
{
    static const ssize_t depths[] = {200 * KIB, 1 * KIB, 60 * KIB};
    sfiber *first = NULL;
    for (size_t i = 0; i < 3; i++) {
        sfiber *fiber;
        ck_assert_int_eq(sfiber_create(&fiber, &measured, use_stack, (void *)depths[i]), 0);
        first = first ? first : fiber;
        ck_assert_ptr_eq(fiber, first);
        ck_assert_int_lt(sfiber_stack_peak(fiber), 16);
        sfiber_resume(fiber, NULL);
        assert_peak_near(sfiber_stack_peak(fiber), depths[i]);
        sfiber_destroy(fiber);
    }
}
END_TEST

__attribute__((noinline)) static void *recurse(void *depth)
{
    if (depth)
        recurse((void *)((size_t)depth - 1));
    else
        sfiber_suspend(NULL);
    __asm__ volatile("");
    return NULL;
}

START_TEST(peak_counts_calls_and_outlasts_them)
{
    sfiber *fiber;
    ck_assert_int_eq(sfiber_create(&fiber, &measured, recurse, (void *)1000), 0);
    sfiber_resume(fiber, NULL);
    ssize_t suspended = sfiber_stack_peak(fiber);
    ck_assert_int_ge(suspended, 1000 * 16);
    sfiber_resume(fiber, NULL);
    ck_assert_int_eq(sfiber_stack_peak(fiber), suspended);
    sfiber_destroy(fiber);
}
END_TEST

START_TEST(peak_of_an_unmeasured_fiber_is_an_error)
{
    sfiber *fiber;
    ck_assert_int_eq(sfiber_create(&fiber, &measured, use_stack, NULL), 0);
    sfiber_destroy(fiber);
    ck_assert_int_eq(sfiber_create(&fiber, NULL, use_stack, NULL), 0);
    ck_assert_int_eq(sfiber_stack_peak(fiber), -ENODATA);
    ck_assert_int_eq(sfiber_stack_peak(sfiber_self()), -ENODATA);
    sfiber_destroy(fiber);
}
END_TEST

static void *use_stack_then_wait(void *channel)
{
    use_stack((void *)(40 * KIB));
    void *frame = __builtin_frame_address(0);
    sfiber_chan_send(channel, &frame, SFIBER_NEVER);
    sfiber_chan_recv(channel, &frame, SFIBER_NEVER);
    return use_stack((void *)(90 * KIB));
}

static void *measure_a_task(void *unused)
{
    sfiber_chan *channel;
    sfiber_task *task;
    sfiber_bounds bounds;
    void *frame;
    sfiber_attr attr = measured;
    attr.worker = SFIBER_ON_WORKER(sfiber_worker_count() - 1);
    ck_assert_int_eq(sfiber_chan_create(&channel, sizeof(frame), 0), 0);
    ck_assert_int_eq(sfiber_spawn(&task, &attr, use_stack_then_wait, channel), 0);
    sfiber_chan_recv(channel, &frame, SFIBER_NEVER);
    assert_peak_near(sfiber_task_stack_peak(task), 40 * KIB);
    ck_assert_int_eq(sfiber_task_stack_bounds(task, &bounds), 0);
    ck_assert(is_between(frame, bounds.low, bounds.high));

    sfiber_chan_close(channel);
    while (sfiber_task_stack_bounds(task, &bounds) != -ENODATA)
        sfiber_yield();
    assert_peak_near(sfiber_task_stack_peak(task), 90 * KIB);
    ck_assert_int_eq(sfiber_task_stack_peak(sfiber_task_self()), -ENODATA);
    ck_assert_int_eq(sfiber_join(task, NULL, SFIBER_NEVER), 0);
    sfiber_chan_destroy(channel);
    return unused;
}

START_TEST(a_task_of_any_worker_keeps_its_peak_until_joined)
{
    sfiber_run_attr attr = {.workers = (unsigned)_i};
    ck_assert_int_eq(sfiber_run(&attr, measure_a_task, NULL, NULL), 0);
}
END_TEST

START_TEST(null_arguments_are_refused)
{
    sfiber_bounds bounds;
    ck_assert_int_eq(sfiber_stack_bounds(NULL, &bounds), -EINVAL);
    ck_assert_int_eq(sfiber_stack_bounds(sfiber_self(), NULL), -EINVAL);
    ck_assert_int_eq(sfiber_task_stack_bounds(NULL, &bounds), -EINVAL);
    ck_assert_int_eq(sfiber_stack_peak(NULL), -EINVAL);
    ck_assert_int_eq(sfiber_task_stack_peak(NULL), -EINVAL);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, bounds_hold_the_frames_of_a_fiber);
    tcase_add_test(tests, bounds_hold_the_frames_of_a_thread);
    tcase_add_test(tests, the_own_fiber_of_another_thread_is_refused);
    tcase_add_test(tests, peak_is_right_on_a_reused_stack);
    tcase_add_test(tests, peak_counts_calls_and_outlasts_them);
    tcase_add_test(tests, peak_of_an_unmeasured_fiber_is_an_error);
    tcase_add_loop_test(tests, a_task_of_any_worker_keeps_its_peak_until_joined, 1, 3);
    tcase_add_test(tests, null_arguments_are_refused);
}
