/* Each function of a chain notes its own return address, and the backtrace must hold those. */
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "support/fibers.h"

#define DEPTH 5
#define CAPACITY 64

/* In line, so that the first address lies in its caller. */
#define TRACE(fiber) (count = sfiber_backtrace(fiber, frames, CAPACITY))

static void *returns[DEPTH];
static void (*innermost)(void);
static void *frames[CAPACITY];
static int count;

/* Keeps a call from becoming a jump. */
#define AFTER_CALL() __asm__ volatile("" : : : "memory")

#define LINK(name, index, call)                                                                    \
    __attribute__((noinline)) static void name(void)                                               \
    {                                                                                              \
        returns[index] = __builtin_return_address(0);                                              \
        call;                                                                                      \
        AFTER_CALL();                                                                              \
    }
LINK(fourth, 1, innermost())
LINK(third, 2, fourth())
LINK(second, 3, third())
LINK(first, 4, second())

LINK(trace_self, 0, TRACE(sfiber_self()))
LINK(suspend_in_line, 0, sfiber_suspend(NULL))
LINK(suspend_by_function, 0, (sfiber_suspend)(NULL))
LINK(sleep_for_ever, 0, sfiber_sleep_until(SFIBER_NEVER))

static void *run_chain(void *last)
{
    innermost = (void (*)(void))last;
    first();
    AFTER_CALL();
    return NULL;
}

/* Where the whole chain lies in `frames`, from its link `from` outward; or -1. */
static int place_of_chain(int from)
{
    size_t size = (size_t)(DEPTH - from) * sizeof(void *);
    for (int i = 0; i + DEPTH - from <= count; i++) {
        if (memcmp(frames + i, returns + from, size) == 0)
            return i;
    }
    return -1;
}

static int find_chain(int from)
{
    ck_assert_msg(place_of_chain(from) >= 0, "the chain is not among %d addresses", count);
    return place_of_chain(from);
}

/* The fiber's function returns to its entry, through a thunk where there is a shadow stack. */
static void assert_only_entry_follows(int place)
{
    ck_assert_int_ge(count, place + DEPTH + 1);
    ck_assert_int_le(count, place + DEPTH + 1 + !!(sfiber_features() & SFIBER_HAS_SHADOW_STACK));
}

static sfiber *start(void (*last)(void), unsigned flags)
{
    sfiber *fiber;
    sfiber_attr attr = {.flags = flags};
    ck_assert_int_eq(sfiber_create(&fiber, &attr, run_chain, (void *)last), 0);
    sfiber_resume(fiber, NULL);
    return fiber;
}

START_TEST(running_fiber_is_traced_from_the_caller_to_its_entry)
{
    sfiber_destroy(start(trace_self, 0));
    ck_assert_int_eq(find_chain(0), 1);
    assert_only_entry_follows(1);
}
END_TEST

START_TEST(thread_is_traced_outside_any_fiber)
{
    run_chain((void *)trace_self);
    ck_assert_int_eq(find_chain(0), 1);
}
END_TEST

START_TEST(suspended_fiber_is_traced_however_it_left)
{
    void (*last)(void) = _i & 1 ? suspend_by_function : suspend_in_line;
    sfiber *fiber = start(last, _i & 2 ? SFIBER_OWN_FENV : 0);
    TRACE(fiber);
    int place = find_chain(0);
    assert_only_entry_follows(place);
    ck_assert_uint_lt((uintptr_t)frames[place - 1] - (uintptr_t)last, 512);
    sfiber_destroy(fiber);
}
END_TEST

static void *trace_given(void *fiber)
{
    TRACE(fiber);
    return NULL;
}

static sfiber *tracer;
LINK(resume_tracer, 0, sfiber_resume(tracer, NULL))

START_TEST(suspended_thread_is_traced_from_a_fiber)
{
    ck_assert_int_eq(sfiber_create(&tracer, NULL, trace_given, sfiber_self()), 0);
    run_chain((void *)resume_tracer);
    find_chain(0);
    sfiber_destroy(tracer);
}
END_TEST

START_TEST(capacity_is_kept_and_new_and_done_fibers_have_no_frames)
{
    sfiber *fiber;
    ck_assert_int_eq(sfiber_create(&fiber, NULL, run_chain, (void *)suspend_in_line), 0);
    ck_assert_int_eq(TRACE(fiber), 0);
    sfiber_resume(fiber, NULL);
    ck_assert_int_eq(sfiber_backtrace(fiber, NULL, 0), 0);
    ck_assert_int_eq(sfiber_backtrace(fiber, frames, 2), 2);
    ck_assert(frames[1] && !frames[2]);
    ck_assert_int_eq(sfiber_backtrace(fiber, NULL, 1), -EINVAL);
    ck_assert_int_eq(TRACE(NULL), -EINVAL);
    ck_assert_int_eq(sfiber_task_backtrace(NULL, frames, 1), -EINVAL);
    sfiber_resume(fiber, NULL);
    ck_assert_int_eq(TRACE(fiber), 0);
    sfiber_destroy(fiber);
}
END_TEST

__attribute__((no_sanitize("address"))) static void fill_stack(sfiber *fiber, uintptr_t value)
{
    sfiber_bounds bounds;
    ck_assert_int_eq(sfiber_stack_bounds(fiber, &bounds), 0);
    for (volatile uintptr_t *word = bounds.low; word < (uintptr_t *)bounds.high; word++)
        *word = value ? value : (uintptr_t)word;
}

/* With wild pointers, then with loops. Only a shadow stack still gives the chain. */
START_TEST(damaged_machine_stack_does_no_harm)
{
    sfiber *fiber = start(suspend_in_line, 0);
    fill_stack(fiber, _i ? 0 : 0x4141414141414140);
    TRACE(fiber);
    if (sfiber_features() & SFIBER_HAS_SHADOW_STACK)
        find_chain(0);
    else
        ck_assert(count >= 1 && count <= 3);
    sfiber_destroy(fiber);
}
END_TEST

static int compare_and_trace(const void *left, const void *right)
{
    TRACE(sfiber_self());
    return left != right;
}

static void sort_with_libc(void)
{
    int pair[2] = {0};
    qsort(pair, 2, sizeof(int), compare_and_trace);
    AFTER_CALL();
}

START_TEST(shadow_stack_leads_through_libc_and_holds_only_code)
{
    sfiber_destroy(start(sort_with_libc, 0));
    find_chain(1);
    for (int i = 0; i < count; i++)
        ck_assert_msg(dladdr(frames[i], &(Dl_info){0}), "frame %d is %p", i, frames[i]);
}
END_TEST

static void *dead_return;

static void trace_in_handler(int number)
{
    (void)number;
    TRACE(sfiber_self());
    for (int i = 0; i < count; i++) {
        if (frames[i] == dead_return)
            _exit(2);
    }
    _exit(place_of_chain(1) < 0);
}

__attribute__((noinline)) static void call_libc(int depth)
{
    dead_return = __builtin_return_address(0);
    if (depth)
        call_libc(depth - 1);
    else
        getppid();
    AFTER_CALL();
}

/* Calls that have returned lie just above the top of the shadow stack. */
static void trap(void)
{
    call_libc(5);
    __builtin_trap();
}

START_TEST(handler_on_either_stack_sees_the_interrupted_frames)
{
    struct sigaction action = {.sa_handler = trace_in_handler, .sa_flags = _i ? SA_ONSTACK : 0};
    ck_assert_int_eq(sfiber_report_overflows(), 0);
    sigaction(SIGILL, &action, NULL);
    sigaction(SIGTRAP, &action, NULL);
    start(trap, 0);
    ck_abort_msg("no signal came");
}
END_TEST

static void trace_from_another_thread(sfiber *fiber)
{
    pthread_t thread;
    ck_assert_int_eq(pthread_create(&thread, NULL, trace_given, fiber), 0);
    pthread_join(thread, NULL);
}

static void be_traced_running(void)
{
    trace_from_another_thread(sfiber_self());
    ck_assert_int_eq(count, -EBUSY);
    sfiber_suspend(NULL);
    AFTER_CALL();
}

START_TEST(fiber_of_another_thread_is_traced_unless_it_runs)
{
    sfiber *fiber = start(be_traced_running, 0);
    trace_from_another_thread(fiber);
    find_chain(1);
    sfiber_destroy(fiber);
}
END_TEST

static void *wait_in_a_nested_fiber(void *last)
{
    sfiber_destroy(start((void (*)(void))last, 0));
    return NULL;
}

static void *announce(void *channel)
{
    sfiber_chan_close(channel);
    return NULL;
}

static void *trace_a_task(void *fn)
{
    sfiber_task *task;
    sfiber_chan *channel;
    sfiber_attr attr = {.worker = SFIBER_ON_WORKER(1)};
    ck_assert_int_eq(sfiber_chan_create(&channel, 0, 0), 0);
    ck_assert_int_eq(sfiber_spawn(&task, &attr, (sfiber_fn *)fn, (void *)sleep_for_ever), 0);
    /* The second task runs only once the first waits. */
    ck_assert_int_eq(sfiber_spawn(NULL, &attr, announce, channel), 0);
    ck_assert_int_eq(sfiber_chan_recv(channel, NULL, SFIBER_NEVER), -EPIPE);
    count = sfiber_task_backtrace(task, frames, CAPACITY);
    find_chain(0);
    ck_assert_int_gt(sfiber_task_backtrace(sfiber_task_self(), frames, CAPACITY), 1);
    sfiber_cancel(task);
    ck_assert_int_eq(sfiber_join(task, NULL, SFIBER_NEVER), 0);
    sfiber_chan_destroy(channel);
    return NULL;
}

START_TEST(task_of_another_worker_is_traced_where_it_waits)
{
    void *fn = _i ? (void *)wait_in_a_nested_fiber : (void *)run_chain;
    ck_assert_int_eq(sfiber_run(&(sfiber_run_attr){.workers = 2}, trace_a_task, fn, NULL), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, running_fiber_is_traced_from_the_caller_to_its_entry);
    tcase_add_test(tests, thread_is_traced_outside_any_fiber);
    tcase_add_loop_test(tests, suspended_fiber_is_traced_however_it_left, 0, 4);
    tcase_add_test(tests, suspended_thread_is_traced_from_a_fiber);
    tcase_add_test(tests, capacity_is_kept_and_new_and_done_fibers_have_no_frames);
    tcase_add_loop_test(tests, damaged_machine_stack_does_no_harm, 0, 2);
    if (sfiber_features() & SFIBER_HAS_SHADOW_STACK)
        tcase_add_test(tests, shadow_stack_leads_through_libc_and_holds_only_code);
    else
        skip_test(shadow_stack_leads_through_libc_and_holds_only_code, "no shadow stack");
    add_loop_test_unless(tests, handler_on_either_stack_sees_the_interrupted_frames, 2, UNDER_TSAN,
                         "ThreadSanitizer calls the handler from code with no frame pointers");
    tcase_add_test(tests, fiber_of_another_thread_is_traced_unless_it_runs);
    tcase_add_loop_test(tests, task_of_another_worker_is_traced_where_it_waits, 0, 2);
}
