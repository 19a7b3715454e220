/* Thread-local lists of stack frames: Asio's follow their task, and the program's are left alone.
 */
#include <dlfcn.h>
#include <pthread.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <unistd.h>

#include "sched/tasks.h"

enum {
    TASKS = 6
};

int run_loop(int epoll, const pthread_key_t *key);

static int (*chosen_loop)(int epoll, const pthread_key_t *key);
static const pthread_key_t *chosen_key;
static int pipes[TASKS][2];

/* The first to wait is the first to end. One that blocked the only worker would never be fed. */
static void feed_in_order(sfiber_fn *fn)
{
    sfiber_task *tasks[TASKS];
    for (int i = 0; i < TASKS; i++) {
        expect_eq(pipe(pipes[i]), 0);
        tasks[i] = spawn_parked(fn, pipes[i]);
    }
    for (int i = 0; i < TASKS; i++) {
        expect_eq(write(pipes[i][1], "x", 1), 1);
        join(tasks[i]);
    }
}

static int watch(int fd)
{
    int epoll = epoll_create1(0);
    expect_eq(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){.events = EPOLLIN}), 0);
    return epoll;
}

static void *use_the_loop(void *ends)
{
    int epoll = watch(*(int *)ends);
    expect(chosen_loop(epoll, chosen_key));
    close(epoll);
    return NULL;
}

static void run_loops(void)
{
    feed_in_order(use_the_loop);
}

/* The head is among many variables of the program, or of a plug-in, or is a key. */
START_TEST(each_loop_of_a_worker_has_its_own_list)
{
    pthread_key_t key;
    expect_eq(pthread_key_create(&key, NULL), 0);
    void *plugin = dlopen(LOOP_PLUGIN, RTLD_NOW);
    ck_assert_msg(plugin, "%s", dlerror());
    chosen_loop = _i == 1 ? (__typeof__(chosen_loop))dlsym(plugin, "run_loop") : run_loop;
    chosen_key = _i == 2 ? &key : NULL;
    expect_eq(run_body(1, 0, run_loops), 0);
}
END_TEST

/* It has the shape of a frame of Asio's. */
struct reader {
    const void *owner;
    void *buffer;
    struct reader *next;
};

static __thread struct reader *volatile readers;
static const void *chosen_owner;
static int readers_left = TASKS;

static void *read_while_listed(void *ends)
{
    long buffer;
    struct reader own = {chosen_owner, &buffer, readers};
    if (chosen_owner == &readers_left)
        own.buffer = &own; /* as for a strand */
    readers = &own;
    int epoll = watch(*(int *)ends);
    expect_eq(epoll_wait(epoll, &(struct epoll_event){0}, 1, -1), 1);
    close(epoll);

    int ahead = 0;
    struct reader *volatile *link = &readers;
    for (; *link != &own; link = &(*link)->next)
        ahead++;
    *link = own.next;
    expect_eq(ahead, --readers_left);
    return NULL;
}

static void run_readers(void)
{
    feed_in_order(read_while_listed);
    expect(!readers);
}

START_TEST(tasks_park_in_a_list_that_they_share_on_purpose)
{
    static const char *const type[] = {NULL, "N6server9schedulerE"};
    static const void *const table[] = {type, NULL};
    static const void *const object = &table[1];
    const void *unreadable = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    const void *owners[] = {NULL, AS_POINTER(8), unreadable, &unreadable, &object, &readers_left};
    chosen_owner = owners[_i];
    expect_eq(run_body(1, 0, run_readers), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, each_loop_of_a_worker_has_its_own_list, 0, 3);
    tcase_add_loop_test(tests, tasks_park_in_a_list_that_they_share_on_purpose, 0, 6);
}
