// Real libraries that wait in loops of their own, and were written for threads and the kernel.
#ifdef HAS_PYTHON
#include <Python.h>
#endif
#ifdef HAS_ASIO
#include <boost/asio.hpp>
#endif
#ifdef HAS_EV
#include <ev.h>
#endif
#ifdef HAS_UV
#include <uv.h>
#endif
#ifdef HAS_ZMQ
#include <zmq.h>
#endif

#include <atomic>
#include <cerrno>
#include <functional>
#include <poll.h>
#include <stdio.h>

#include "support/test.h"

enum {
    WORKERS = 3,
    TASKS = 9
};

// How the tasks are ended.
enum ending {
    BY_THEMSELVES,
    BY_CANCELS,
    BY_THE_RUNTIME
};

static std::atomic<int> started, finished;
static ending chosen_ending;

static void *run_one(void *body)
{
    started++;
    reinterpret_cast<void (*)()>(body)();
    finished++;
    return nullptr;
}

static void *run_all(void *body)
{
    sfiber_task *tasks[TASKS];
    for (int i = 0; i < TASKS; i++) {
        sfiber_attr attr = {};
        attr.worker = SFIBER_ON_WORKER(i % WORKERS);
        bool is_joined = chosen_ending != BY_THE_RUNTIME;
        ck_assert_int_eq(sfiber_spawn(is_joined ? &tasks[i] : nullptr, &attr, run_one, body), 0);
    }
    // Tasks that wait for a cancel can all start only if they park.
    do
        sfiber_sleep_until(sfiber_after_ms(10));
    while (started < TASKS);
    if (chosen_ending == BY_THE_RUNTIME)
        return nullptr;
    for (sfiber_task *task : tasks) {
        if (chosen_ending == BY_CANCELS)
            sfiber_cancel(task);
        ck_assert_int_eq(sfiber_join(task, nullptr, SFIBER_NEVER), 0);
    }
    return nullptr;
}

static inline void run_tasks(int how, void (*body)())
{
    sfiber_run_attr attr = {};
    attr.workers = WORKERS;
    chosen_ending = static_cast<ending>(how);
    ck_assert_int_eq(sfiber_run(&attr, run_all, reinterpret_cast<void *>(body), nullptr), 0);
    ck_assert_int_eq(finished, TASKS);
}

#ifdef HAS_ZMQ
static void *zmq_context;

static void receive_from_nobody()
{
    char byte;
    void *socket = zmq_socket(zmq_context, ZMQ_PULL);
    zmq_pollitem_t item = {socket, 0, ZMQ_POLLIN, 0};
    ck_assert(zmq_recv(socket, &byte, 1, 0) == -1 && errno == EINTR && sfiber_cancelled());
    ck_assert(zmq_recv(socket, &byte, 1, 0) == -1 && errno == EINTR);
    ck_assert(zmq_poll(&item, 1, -1) == -1 && errno == EINTR);
    ck_assert_int_eq(zmq_close(socket), 0);
}

START_TEST(a_cancel_interrupts_libzmq)
{
    zmq_context = zmq_ctx_new();
    run_tasks(_i, receive_from_nobody);
    ck_assert_int_eq(zmq_ctx_term(zmq_context), 0);
}
END_TEST
#endif

#ifdef HAS_UV
// A callback is the program's own code, though libuv is further up its stack.
static void stop_uv_if_cancelled(uv_timer_t *timer)
{
    if (!sfiber_cancelled())
        return;
    ck_assert(poll(nullptr, 0, -1) == -1 && errno == ECANCELED);
    uv_close(reinterpret_cast<uv_handle_t *>(timer), nullptr);
}

static void run_uv()
{
    uv_loop_t loop;
    uv_timer_t timer;
    ck_assert_int_eq(uv_loop_init(&loop), 0);
    uv_timer_init(&loop, &timer);
    uv_timer_start(&timer, stop_uv_if_cancelled, 30, 30);
    ck_assert_int_eq(uv_run(&loop, UV_RUN_DEFAULT), 0);
    ck_assert_int_eq(uv_loop_close(&loop), 0);

    sfiber_time end = sfiber_after_ms(20);
    uv_sleep(20);
    ck_assert(sfiber_now() >= end);
}

START_TEST(libuv_runs_on_after_a_cancel)
{
    run_tasks(_i, run_uv);
}
END_TEST
#endif

#ifdef HAS_EV
static void stop_ev_if_cancelled(struct ev_loop *loop, ev_timer * /*timer*/, int /*events*/)
{
    if (sfiber_cancelled())
        ev_break(loop, EVBREAK_ALL);
}

static void run_ev()
{
    struct ev_loop *loop = ev_loop_new(EVFLAG_AUTO);
    ev_timer timer;
    ev_timer_init(&timer, stop_ev_if_cancelled, 0.03, 0.03);
    ev_timer_start(loop, &timer);
    ev_run(loop, 0);
    ev_loop_destroy(loop);
}

START_TEST(libev_runs_on_after_a_cancel)
{
    run_tasks(_i, run_ev);
}
END_TEST
#endif

#ifdef HAS_ASIO
// It waits both in the loop and in a handler.
static void run_asio()
{
    for (int round = 0; round < 3; round++) {
        bool handled = false;
        boost::asio::io_context context;
        boost::asio::steady_timer timer(context, std::chrono::milliseconds(2 + started));
        timer.async_wait([&](boost::system::error_code) {
            usleep(1000);
            ck_assert(context.get_executor().running_in_this_thread());
            boost::asio::post(context, [&] { handled = true; });
        });
        context.run();
        ck_assert(handled && !context.get_executor().running_in_this_thread());
    }
}

START_TEST(each_task_can_run_a_loop_of_asio)
{
    run_tasks(_i, run_asio);
}
END_TEST

// None ends before all have started. Each is parked now in its loop and now in its strand.
static void run_asio_until_cancelled()
{
    boost::asio::io_context context;
    boost::asio::io_context::strand strand(context);
    boost::asio::steady_timer timer(context);
    std::function<void(boost::system::error_code)> tick = [&](boost::system::error_code) {
        usleep(1000);
        ck_assert(strand.running_in_this_thread());
        ck_assert(context.get_executor().running_in_this_thread());
        timer.expires_after(std::chrono::milliseconds(1));
        if (!sfiber_cancelled())
            timer.async_wait(boost::asio::bind_executor(strand, tick));
    };
    boost::asio::post(strand, [&] { tick({}); });
    context.run();
}

START_TEST(endless_loops_of_asio_share_a_worker)
{
    run_tasks(_i, run_asio_until_cancelled);
}
END_TEST
#endif

#ifdef HAS_PYTHON
static void run_python()
{
    PyGILState_STATE state = PyGILState_Ensure();
    ck_assert_int_eq(PyRun_SimpleString("import sys, time\n"
                                        "def total(n):\n"
                                        "    frame = sys._getframe()\n"
                                        "    time.sleep(0.001)\n"
                                        "    assert sys._getframe() is frame\n"
                                        "    return n + sum(map(total, [n - 1])) if n else 0\n"
                                        "assert total(5) == 15\n"),
                     0);
    PyGILState_Release(state);
}

START_TEST(each_task_can_enter_python)
{
    Py_Initialize();
    PyThreadState *state = PyEval_SaveThread();
    run_tasks(BY_THEMSELVES, run_python);
    PyEval_RestoreThread(state);
    ck_assert_int_eq(Py_FinalizeEx(), 0);
}
END_TEST
#endif

#define SKIP(library) puts("SKIP " library ": it is not installed for this architecture")

void add_tests(TCase *tests)
{
#ifdef HAS_ZMQ
    tcase_add_loop_test(tests, a_cancel_interrupts_libzmq, BY_CANCELS, BY_THE_RUNTIME + 1);
#else
    SKIP("libzmq");
#endif
#ifdef HAS_UV
    tcase_add_loop_test(tests, libuv_runs_on_after_a_cancel, BY_CANCELS, BY_THE_RUNTIME + 1);
#else
    SKIP("libuv");
#endif
#ifdef HAS_EV
    tcase_add_loop_test(tests, libev_runs_on_after_a_cancel, BY_CANCELS, BY_THE_RUNTIME + 1);
#else
    SKIP("libev");
#endif
#ifdef HAS_ASIO
    tcase_add_loop_test(tests, each_task_can_run_a_loop_of_asio, BY_THEMSELVES, BY_THE_RUNTIME + 1);
    tcase_add_loop_test(tests, endless_loops_of_asio_share_a_worker, BY_CANCELS,
                        BY_THE_RUNTIME + 1);
#else
    SKIP("Asio");
#endif
#ifdef HAS_PYTHON
    tcase_add_test(tests, each_task_can_enter_python);
#else
    SKIP("libpython");
#endif
    (void)tests;
}
