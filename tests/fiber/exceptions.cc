/* Each fiber has its own C++ exception state. */
#include <csignal>
#include <exception>
#include <stdexcept>

#include "support/fibers.h"

static bool has_no_exception()
{
    return !std::current_exception() && std::uncaught_exceptions() == 0;
}

static void *rethrow_after_suspending(void *value)
{
    try {
        try {
            throw reinterpret_cast<uintptr_t>(value);
        } catch (...) {
            sfiber_suspend(nullptr);
            ck_assert_int_eq(std::uncaught_exceptions(), 0);
            throw;
        }
    } catch (uintptr_t caught) {
        return AS_POINTER(caught);
    }
}

START_TEST(two_fibers_suspended_inside_catch_each_rethrow_their_own)
{
    sfiber *fibers[] = {make_fiber(rethrow_after_suspending, AS_POINTER(10)),
                        make_fiber(rethrow_after_suspending, AS_POINTER(11))};
    for (sfiber *fiber : fibers) {
        sfiber_resume(fiber, nullptr);
        ck_assert(has_no_exception());
    }
    ck_assert_ptr_eq(finish(fibers[_i]), AS_POINTER(10 + _i));
    ck_assert_ptr_eq(finish(fibers[1 - _i]), AS_POINTER(11 - _i));
    ck_assert(has_no_exception());
}
END_TEST

static void *start_clean(void *value)
{
    ck_assert(has_no_exception());
    return rethrow_after_suspending(value);
}

static void *switch_inside_catch(void *unused)
{
    try {
        throw std::runtime_error("outer");
    } catch (const std::exception &) {
        std::exception_ptr outer = std::current_exception();
        sfiber *fiber = make_fiber(start_clean, AS_POINTER(1));
        (sfiber_resume)(fiber, nullptr);
        ck_assert(std::current_exception() == outer);
        ck_assert_ptr_eq(finish(fiber), AS_POINTER(1));
        ck_assert(std::current_exception() == outer);
    }
    ck_assert(has_no_exception());
    return unused;
}

START_TEST(a_thread_keeps_the_exception_that_it_is_handling)
{
    switch_inside_catch(nullptr);
    run_on_thread(switch_inside_catch, nullptr);
}
END_TEST

struct suspends_as_it_goes {
    int *uncaught;
    ~suspends_as_it_goes()
    {
        sfiber_suspend(nullptr);
        *uncaught = std::uncaught_exceptions();
    }
};

static void *suspend_while_unwinding(void *uncaught)
{
    try {
        [[maybe_unused]] suspends_as_it_goes guard{static_cast<int *>(uncaught)};
        throw std::runtime_error("in flight");
    } catch (const std::runtime_error &error) {
        ck_assert_str_eq(error.what(), "in flight");
    }
    return AS_POINTER(has_no_exception());
}

START_TEST(an_exception_in_flight_counts_as_uncaught_in_its_fiber_alone)
{
    int uncaught[2] = {};
    sfiber *first = make_fiber(suspend_while_unwinding, &uncaught[0]);
    sfiber *second = make_fiber(suspend_while_unwinding, &uncaught[1]);
    sfiber_resume(first, nullptr);
    sfiber_resume(second, nullptr);
    ck_assert(has_no_exception());
    ck_assert(finish(first));
    ck_assert(finish(second));
    ck_assert_int_eq(uncaught[0], 1);
    ck_assert_int_eq(uncaught[1], 1);
}
END_TEST

/* Nothing frees the exception of a fiber that is dropped, so this keeps it from a leak checker. */
static const void *volatile dropped;

static void *stay_inside_catch(void *unused)
{
    try {
        throw 1;
    } catch (const int &caught) {
        dropped = &caught;
        return sfiber_suspend(unused);
    }
}

START_TEST(a_fiber_destroyed_inside_catch_leaves_no_state_behind)
{
    sfiber *fiber = make_fiber(stay_inside_catch, nullptr);
    sfiber_resume(fiber, nullptr);
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
    ck_assert(has_no_exception());
    ck_assert_ptr_eq(finish(make_fiber(start_clean, AS_POINTER(2))), AS_POINTER(2));
}
END_TEST

static void *let_one_out(void * /* unused */)
{
    throw std::runtime_error("nobody wants this");
}

static void try_to_catch_across_fibers()
{
    sfiber_attr attr = {};
    attr.name = "thrower";
    try {
        (sfiber_resume)(make_fiber_with(attr, let_one_out, nullptr), nullptr);
    } catch (...) {
        return;
    }
}

START_TEST(an_exception_that_leaves_a_fiber_terminates_and_names_both)
{
    assert_dies(try_to_catch_across_fibers, SIGABRT,
                "sfiber: an exception left the function of fiber 'thrower'\n");
    assert_dies(try_to_catch_across_fibers, SIGABRT, "nobody wants this");
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, two_fibers_suspended_inside_catch_each_rethrow_their_own, 0, 2);
    tcase_add_test(tests, a_thread_keeps_the_exception_that_it_is_handling);
    tcase_add_test(tests, an_exception_in_flight_counts_as_uncaught_in_its_fiber_alone);
    tcase_add_test(tests, a_fiber_destroyed_inside_catch_leaves_no_state_behind);
    tcase_add_test(tests, an_exception_that_leaves_a_fiber_terminates_and_names_both);
}
