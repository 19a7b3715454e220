/* Thread-local pointers into a task's stack: which keep it from parking, and which do not. */
#include <pthread.h>
#include <threads.h>
#include <unistd.h>

#include "sched/tasks.h"

enum {
    TASKS = 12
};

struct frame {
    long depth;
    struct frame *outer;
};

static enum {
    VARIABLE,
    PTHREAD_KEY,
    C11_KEY,
    HEAD_KINDS
} head_kind;
static __thread struct frame *volatile variable;
static pthread_key_t key;
static int ends[2];

static struct frame *head(void)
{
    return head_kind == VARIABLE ? variable : pthread_getspecific(key);
}

static void set_head(struct frame *frame)
{
    if (head_kind == VARIABLE)
        variable = frame;
    else
        expect_eq(head_kind == C11_KEY ? tss_set(key, frame) : pthread_setspecific(key, frame), 0);
}

static void run_with_head(int kind, unsigned workers, void (*body)(void))
{
    head_kind = kind;
    expect_eq(pthread_key_create(&key, NULL), 0);
    expect_eq(pipe(ends), 0);
    expect_eq(run_body(workers, 0, body), 0);
}

static void *sleep_in_frames(void *depth)
{
    struct frame own = {AS_NUMBER(depth), head()};
    set_head(&own);
    if (own.depth)
        sleep_in_frames(AS_POINTER(own.depth - 1));
    usleep(500);
    expect(head() == &own);
    set_head(own.outer);
    return NULL;
}

static void run_many(sfiber_fn *fn)
{
    sfiber_task *tasks[TASKS];
    for (int i = 0; i < TASKS; i++)
        tasks[i] = spawn_on(i % sfiber_worker_count(), fn, AS_POINTER(i));
    for (int i = 0; i < TASKS; i++)
        join(tasks[i]);
}

static void sleep_in_many_tasks(void)
{
    run_many(sleep_in_frames);
    expect(!head());
}

START_TEST(tasks_leave_a_list_in_the_order_of_a_stack)
{
    run_with_head(_i, 3, sleep_in_many_tasks);
}
END_TEST

static void *read_in_a_frame(void *is_linked)
{
    char byte;
    struct frame own = {0, is_linked ? head() : NULL};
    set_head(&own);
    expect_eq(read(ends[0], &byte, 1), 1);
    set_head(own.outer);
    return NULL;
}

/* A read that blocked the one worker would never end. */
static void feed_readers(int count, bool is_linked)
{
    sfiber_task *readers[TASKS];
    for (int i = 0; i < count; i++)
        readers[i] = spawn_parked(read_in_a_frame, AS_POINTER(is_linked));
    for (int i = 0; i < count; i++)
        expect_eq(write(ends[1], "x", 1), 1);
    for (int i = 0; i < count; i++)
        join(readers[i]);
}

/* The second time, the list goes on into this task's stack, which is not in a hooked call. */
static void feed_one_at_a_time(void)
{
    feed_readers(1, true);
    struct frame own = {0};
    set_head(&own);
    usleep(1);
    feed_readers(1, true);
    set_head(NULL);
}

START_TEST(the_first_task_in_a_list_parks)
{
    run_with_head(_i, 1, feed_one_at_a_time);
}
END_TEST

static void feed_all_at_once(void)
{
    feed_readers(TASKS, false);
}

START_TEST(tasks_that_only_overwrite_a_pointer_all_park)
{
    run_with_head(_i, 1, feed_all_at_once);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, tasks_leave_a_list_in_the_order_of_a_stack, 0, HEAD_KINDS);
    tcase_add_loop_test(tests, the_first_task_in_a_list_parks, 0, HEAD_KINDS);
    tcase_add_loop_test(tests, tasks_that_only_overwrite_a_pointer_all_park, 0, HEAD_KINDS);
}
