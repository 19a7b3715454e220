/* Functions that the library calls, and that are left without returning. */
#include <cerrno>
#include <pthread.h>
#include <stdexcept>

#include "sched/process.h"
#include "support/test.h"

namespace
{

sfiber_once outer = SFIBER_ONCE_INIT, inner = SFIBER_ONCE_INIT;
sfiber_once_fn *way_out;
int runs, destroyed;

int succeed(void * /*arg*/)
{
    runs++;
    return 0;
}

/* The turn must last until the function's destructors have run. */
struct witness {
    ~witness()
    {
        destroyed += sfiber_call_once(&outer, succeed, nullptr, SFIBER_NOW) == -EDEADLK;
    }
};

int enter_inner(void *arg)
{
    witness w;
    return sfiber_call_once(&inner, way_out, arg, SFIBER_NEVER);
}

void *enter_both(void *arg)
{
    sfiber_call_once(&outer, enter_inner, arg, SFIBER_NEVER);
    ck_abort_msg("the call returned");
    return arg;
}

void assert_next_callers_run()
{
    for (int i = 0; i < 2; i++) {
        ck_assert_int_eq(sfiber_call_once(&outer, succeed, nullptr, SFIBER_NOW), 0);
        ck_assert_int_eq(sfiber_call_once(&inner, succeed, nullptr, SFIBER_NOW), 0);
    }
    ck_assert_int_eq(runs, 2);
}

int throw_error(void * /*arg*/)
{
    throw std::runtime_error("not yet");
}

void *enter_and_catch(void *arg)
{
    try {
        enter_both(arg);
    } catch (const std::runtime_error &) {
        ck_assert_int_eq(destroyed, 1);
    }
    return arg;
}

START_TEST(after_an_exception_the_next_caller_runs_its_function)
{
    way_out = throw_error;
    if (_i)
        ck_assert_int_eq(sfiber_run(nullptr, enter_and_catch, nullptr, nullptr), 0);
    else
        enter_and_catch(nullptr);
    assert_next_callers_run();
}
END_TEST

int catch_from_inner(void *arg)
{
    try {
        return sfiber_call_once(&inner, throw_error, arg, SFIBER_NEVER);
    } catch (const std::runtime_error &) {
        return sfiber_call_once(&outer, succeed, arg, SFIBER_NOW) == -EDEADLK ? 0 : -EIO;
    }
}

START_TEST(an_exception_ends_only_the_turns_that_it_passes)
{
    ck_assert_int_eq(sfiber_call_once(&outer, catch_from_inner, nullptr, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_call_once(&outer, throw_error, nullptr, SFIBER_NOW), 0);
    ck_assert_int_eq(sfiber_call_once(&inner, succeed, nullptr, SFIBER_NOW), 0);
    ck_assert_int_eq(runs, 1);
}
END_TEST

sfiber_task *waiter;

void *wait_for_outer(void *arg)
{
    ck_assert_int_eq(sfiber_call_once(&outer, succeed, arg, SFIBER_NEVER), 0);
    return arg;
}

int throw_once_another_waits(void *arg)
{
    ck_assert_int_eq(sfiber_spawn(&waiter, nullptr, wait_for_outer, arg), 0);
    sfiber_yield();
    return throw_error(arg);
}

void *throw_before_a_waiter(void *arg)
{
    enter_and_catch(arg);
    ck_assert_int_eq(sfiber_join(waiter, nullptr, SFIBER_NEVER), 0);
    ck_assert_int_eq(runs, 1);
    return arg;
}

START_TEST(a_waiter_gets_the_turn)
{
    way_out = throw_once_another_waits;
    ck_assert_int_eq(sfiber_run(nullptr, throw_before_a_waiter, nullptr, nullptr), 0);
}
END_TEST

int suspend(void *arg)
{
    sfiber_suspend(arg);
    return 0;
}

START_TEST(a_fiber_that_is_destroyed_or_unwound_gives_its_turns_up)
{
    sfiber *fiber;
    way_out = suspend;
    ck_assert_int_eq(sfiber_create(&fiber, nullptr, enter_both, nullptr), 0);
    sfiber_resume(fiber, nullptr);
    ck_assert_int_eq(_i ? sfiber_unwind(fiber) : sfiber_destroy(fiber), 0);
    ck_assert_int_eq(destroyed, _i);
    assert_next_callers_run();
}
END_TEST

int exit_thread(void *arg)
{
    pthread_exit(arg);
}

int be_cancelled(void * /*arg*/)
{
    pthread_cancel(pthread_self());
    pthread_testcancel();
    return 0;
}

START_TEST(so_does_a_thread_that_exits_or_is_cancelled)
{
    pthread_t thread;
    way_out = _i ? be_cancelled : exit_thread;
    ck_assert_int_eq(pthread_create(&thread, nullptr, enter_both, nullptr), 0);
    ck_assert_int_eq(pthread_join(thread, nullptr), 0);
    ck_assert_int_eq(destroyed, 1);
    assert_next_callers_run();
}
END_TEST

int refuse_socket(int /*fd*/, void *arg)
{
    return throw_error(arg);
}

void *dial_and_catch(void *arg)
{
    sfiber_dial_attr attr = {};
    attr.local_host = "127.0.0.1";
    attr.prepare = refuse_socket;
    int descriptors = open_descriptors();
    for (auto dial : {sfiber_dial_tcp, sfiber_dial_udp}) {
        try {
            dial("127.0.0.1", 1, &attr, SFIBER_NEVER);
        } catch (const std::runtime_error &) {
            runs++;
        }
        ck_assert_int_eq(open_descriptors(), descriptors);
    }
    return arg;
}

START_TEST(a_dial_leaks_nothing_if_prepare_throws)
{
    ck_assert_int_eq(sfiber_run(nullptr, dial_and_catch, nullptr, nullptr), 0);
    ck_assert_int_eq(runs, 2);
}
END_TEST

ssize_t read_letter(void *calls, void *buf, size_t /*len*/, sfiber_time /*deadline*/)
{
    if (++*static_cast<int *>(calls) == 2)
        return way_out(nullptr);
    *static_cast<char *>(buf) = 'x';
    return 1;
}

void *read_two_letters(void *reader)
{
    char got[2];
    try {
        ck_assert_int_eq(
            sfiber_reader_read_exact(static_cast<sfiber_reader *>(reader), got, 2, SFIBER_NEVER),
            2);
    } catch (const std::runtime_error &) {
        runs++;
    }
    return reader;
}

void *read_past_an_exception(void *arg)
{
    int calls = 0;
    sfiber_reader *reader;
    ck_assert_int_eq(sfiber_reader_create_from(&reader, read_letter, &calls, 0), 0);
    for (int i = 0; i < 2; i++)
        read_two_letters(reader);
    ck_assert(runs == 1 && calls == 3);
    sfiber_reader_destroy(reader);
    return arg;
}

START_TEST(a_reader_goes_on_after_its_source_throws)
{
    way_out = throw_error;
    ck_assert_int_eq(sfiber_run(nullptr, read_past_an_exception, nullptr, nullptr), 0);
}
END_TEST

void *destroy_reader_then_fiber(void *arg)
{
    int calls = 0;
    sfiber_reader *reader;
    sfiber *fiber;
    ck_assert_int_eq(sfiber_reader_create_from(&reader, read_letter, &calls, 0), 0);
    ck_assert_int_eq(sfiber_create(&fiber, nullptr, read_two_letters, reader), 0);
    sfiber_resume(fiber, nullptr);
    ck_assert_int_eq(calls, 2);
    sfiber_reader_destroy(reader);
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
    return arg;
}

/* AddressSanitizer sees a free that comes too early, or never. */
START_TEST(a_reader_can_be_destroyed_before_the_fiber_that_is_inside_it)
{
    way_out = suspend;
    ck_assert_int_eq(sfiber_run(nullptr, destroy_reader_then_fiber, nullptr, nullptr), 0);
}
END_TEST

} // namespace

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, after_an_exception_the_next_caller_runs_its_function, 0, 2);
    tcase_add_test(tests, an_exception_ends_only_the_turns_that_it_passes);
    tcase_add_test(tests, a_waiter_gets_the_turn);
    tcase_add_loop_test(tests, a_fiber_that_is_destroyed_or_unwound_gives_its_turns_up, 0, 2);
    tcase_add_loop_test(tests, so_does_a_thread_that_exits_or_is_cancelled, 0, 2);
    tcase_add_test(tests, a_dial_leaks_nothing_if_prepare_throws);
    tcase_add_test(tests, a_reader_goes_on_after_its_source_throws);
    tcase_add_test(tests, a_reader_can_be_destroyed_before_the_fiber_that_is_inside_it);
}
