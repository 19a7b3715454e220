/* The list of an event loop is found among many thread-local variables, and in a plug-in. */
#include <dlfcn.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "sched/tasks.h"

int run_loop(int epoll, int ms);

static int (*chosen_loop)(int epoll, int ms);

static void *use_the_loop(void *ms)
{
    int epoll = epoll_create1(0);
    int intact = chosen_loop(epoll, (int)AS_NUMBER(ms));
    close(epoll);
    return AS_POINTER(intact);
}

static void run_two_loops(void)
{
    sfiber_task *first = spawn_anywhere(use_the_loop, AS_POINTER(20));
    sfiber_task *second = spawn_anywhere(use_the_loop, AS_POINTER(40));
    expect(join(first) && join(second));
}

START_TEST(two_tasks_of_a_worker_can_run_the_loop)
{
    void *plugin = dlopen(LOOP_PLUGIN, RTLD_NOW);
    ck_assert_msg(plugin, "%s", dlerror());
    chosen_loop = _i ? (int (*)(int, int))dlsym(plugin, "run_loop") : run_loop;
    expect_eq(run_body(1, 0, run_two_loops), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, two_tasks_of_a_worker_can_run_the_loop, 0, 2);
}
