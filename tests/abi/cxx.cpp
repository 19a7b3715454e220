// C++ with the stock libstdc++ and libgcc: exceptions, and the calls that they make back.
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <future>
#include <iomanip>
#include <mutex>
#include <new>
#include <ostream>
#include <pthread.h>
#include <stdexcept>
#include <string>
#include <thread>
#include <unwind.h>
#include <vector>

#include "abi/abi.h"
#include "abi/stock/shape.hpp"

static int destroyed;

struct Guard {
    Guard() = default;
    Guard(const Guard &) = delete;
    ~Guard()
    {
        descend(2, nullptr);
        destroyed = stock_increment(destroyed);
    }
};

static void throw_7()
{
    throw 7;
}

NOINLINE static void below_guards(int depth, void (*at_bottom)())
{
    Guard guard;
    if (depth > 1)
        below_guards(depth - 1, at_bottom);
    else
        descend(1, at_bottom);
}

// Returns what was thrown, or -1 if the pointers differ in the handler.
NOINLINE static int catch_from(int depth, void (*thrower)())
{
    struct pointers before = read_pointers();
    try {
        below_guards(depth, thrower);
    } catch (int value) {
        struct pointers after = read_pointers();
        return before.shadow == after.shadow && before.unsafe == after.unsafe ? value : -1;
    }
    return 0;
}

TEST_EVERYWHERE(a_throw_runs_destructors_and_lands)
{
    ck_assert_int_eq(catch_from(5, throw_7), 7);
    ck_assert_int_eq(destroyed, 5);
    try {
        throw std::string("in the same frame");
    } catch (const std::string &text) {
        ck_assert_str_eq(text.c_str(), "in the same frame");
    }
}

static void throw_many_times()
{
    struct pointers before = read_pointers();
    int sum = 0;
    for (int round = 0; round < 100000; round++) {
        try {
            descend(0, throw_7);
        } catch (int value) {
            sum += value;
        }
    }
    assert_pointers_are(before);
    ck_assert_int_eq(sum, 700000);
}

START_TEST(many_throws_do_not_drift)
{
    run_at(1, throw_many_times);
}
END_TEST

static int compare_by_throwing(const void * /*a*/, const void * /*b*/)
{
    throw 9;
}

TEST_EVERYWHERE(exceptions_cross_stock_code_both_ways)
{
    ck_assert_int_eq(catch_from(2, [] { stock_throw(8); }), 8);
    ck_assert_int_eq(catch_from(2, [] { stock_call(SFIBER_CALLBACK(throw_7), 1); }), 7);
    void (*guarded)() = [] { below_guards(2, throw_7); };
    ck_assert_int_eq(stock_catch(SFIBER_CALLBACK(guarded)), 7);
    ck_assert_int_eq(destroyed, 6);

    // Here the catching frame calls a thunk, or two, that have no machine frame of their own.
    int caught = 0;
    int numbers[2] = {};
    try {
        qsort(numbers, 2, sizeof(int), compare_by_throwing);
    } catch (int value) {
        caught += value;
    }
    try {
        SFIBER_CALLBACK(stock_throw)(10);
    } catch (int value) {
        caught += value;
    }
    ck_assert_int_eq(caught, 19);
}

struct Costly : std::runtime_error {
    Costly() : std::runtime_error("costly")
    {
    }
    Costly(const Costly &) = default;
    ~Costly() override
    {
        ASSERT_CALLED_SAFELY();
        destroyed++;
    }
};

TEST_EVERYWHERE(the_library_throws_rethrows_and_destroys)
{
    std::string said;
    try {
        try {
            said = std::to_string(std::vector<int>().at(3));
        } catch (const std::exception &) {
            std::throw_with_nested(std::logic_error("outer"));
        }
    } catch (const std::logic_error &outer) {
        try {
            std::rethrow_if_nested(outer);
        } catch (const std::out_of_range &) {
            said = outer.what();
        }
    }
    ck_assert_str_eq(said.c_str(), "outer");
    try {
        throw Costly();
    } catch (const std::exception &error) {
        said = error.what();
    }
    ck_assert_str_eq(said.c_str(), "costly");
    ck_assert_int_eq(destroyed, 1);
}

static void raise_signal()
{
    // Through a pointer, as raise is declared not to throw.
    int (*volatile send)(int) = raise;
    send(SIGUSR1);
}

TEST_EVERYWHERE(an_exception_leaves_a_signal_handler)
{
    static char stack[256 * 1024];
    stack_t alternate = {stack, 0, sizeof(stack)};
    sigaltstack(&alternate, nullptr);
    for (int flags : {0, SA_ONSTACK}) {
        struct sigaction action = {};
        action.sa_handler = [](int) { below_guards(1, throw_7); };
        action.sa_flags = SA_NODEFER | flags;
        sigaction(SIGUSR1, &action, nullptr);
        ck_assert_int_eq(catch_from(2, raise_signal), 7);
    }
    ck_assert_int_eq(destroyed, 6);
}

START_TEST(pthread_exit_unwinds_with_destructors)
{
    std::thread([] { below_guards(4, [] { pthread_exit(nullptr); }); }).join();
    ck_assert_int_eq(destroyed, 4);
}
END_TEST

struct Named {
    virtual ~Named() = default;
    Guard guard;
};

struct Square : Shape {
    int area() const override
    {
        descend(3, nullptr);
        return 4;
    }
};

struct NamedSquare : Named, Square {
    int sides() const override
    {
        descend(3, nullptr);
        return 4;
    }
};

TEST_EVERYWHERE(virtual_calls_cross_stock_code_both_ways)
{
    ck_assert_int_eq(stock_measure_and_delete(new Square), 304);
    ck_assert_int_eq(stock_measure_and_delete(new NamedSquare), 404);
    ck_assert_int_eq(destroyed, 1);
    Shape *triangle = stock_make_triangle();
    ck_assert_int_eq(triangle->sides() * triangle->area(), 18);
    delete triangle;
}

TEST_EVERYWHERE(stock_code_calls_the_programs_copy_of_an_inline_virtual_function)
{
    Polygon polygon;
    ck_assert_int_eq(polygon.Polygon::corners(), 5);
    ck_assert_int_eq(stock_count_corners(polygon), 5);
    Listener listener;
    ck_assert_int_eq(stock_tell(&listener), 6);
    ck_assert_int_eq(stock_tell(nullptr), 6);
}

TEST_EVERYWHERE(the_runtime_calls_the_programs_copy_of_an_inline_destructor)
{
    Failure gives_the_program_a_copy;
    stock_fail_and_recover();
}

struct Counter : Visitor {
    int visit() const override
    {
        descend(3, nullptr);
        return 8;
    }
};

// GNU ld puts the string in the segment that has the code.
static const struct {
    long id;
    const std::type_info *type;
    const char *name;
} like_a_vtable = {0, &typeid(Counter), "counter"};

START_TEST(data_in_the_shape_of_a_vtable_is_left_alone)
{
    const auto *volatile entry = &like_a_vtable;
    ck_assert_str_eq(entry->name, "counter");
    ck_assert_int_eq(stock_visit(Counter()), 8);
}
END_TEST

struct Collector : std::streambuf {
    std::string text;
    NOINLINE std::streamsize xsputn(const char *bytes, std::streamsize count) override
    {
        ASSERT_CALLED_SAFELY();
        text.append(bytes, count);
        return count;
    }
};

TEST_EVERYWHERE(a_stream_calls_its_buffer)
{
    Collector collector;
    std::ostream stream(&collector);
    stream << std::fixed << std::setprecision(3) << 2.5 << " and " << 1234567L;
    ck_assert_str_eq(collector.text.c_str(), "2.500 and 1234567");
}

struct ThreadGuard {
    NOINLINE ~ThreadGuard()
    {
        ASSERT_CALLED_SAFELY();
        destroyed++;
    }
};

TEST_EVERYWHERE(threads_futures_and_thread_local_destructors_work)
{
    std::once_flag once;
    auto answer = std::async(std::launch::async, [&] {
        static thread_local ThreadGuard guard;
        std::call_once(once, [] { descend(3, nullptr); });
        descend(3, throw_7);
    });
    int caught = 0;
    try {
        answer.get();
    } catch (int value) {
        caught = value;
    }
    ck_assert_int_eq(caught, 7);
    ck_assert_int_eq(destroyed, 1);
}

static int allocations;

void *operator new(size_t size)
{
    descend(2, nullptr);
    allocations++;
    void *memory = malloc(size);
    if (memory == nullptr)
        throw std::bad_alloc();
    return memory;
}

void operator delete(void *memory) noexcept
{
    free(memory);
}

void operator delete(void *memory, size_t /*size*/) noexcept
{
    free(memory); // NOLINT(*.NewDelete): the analyser counts the delete as a first free.
}

TEST_EVERYWHERE(stock_code_calls_the_programs_operator_new)
{
    int before = allocations;
    int *number = stock_allocate();
    ck_assert_int_eq(*number, 7);
    ck_assert_int_eq(allocations, before + 1);
    delete number;
    before = allocations;
    operator delete(stock_allocate_by_pointer());
    ck_assert_int_eq(allocations, before + 2);
}

NOINLINE static void on_terminate()
{
    ASSERT_CALLED_SAFELY();
    fputs("own terminate", stderr);
    abort();
}

NOINLINE static _Unwind_Reason_Code count_frame(_Unwind_Context * /*context*/, void *count)
{
    ASSERT_CALLED_SAFELY();
    ++*static_cast<int *>(count);
    return _URC_NO_REASON;
}

TEST_EVERYWHERE(handlers_of_the_runtime_are_called_and_reported)
{
    std::set_terminate(on_terminate);
    ck_assert(std::get_terminate() == on_terminate);
    ck_assert(std::set_terminate(on_terminate) == on_terminate);
    assert_dies(throw_7, SIGABRT, "own terminate");
    int frames = 0;
    _Unwind_Backtrace(count_frame, &frames);
    ck_assert_int_gt(frames, 6);
}

#if HAS_SHADOW_STACK
__attribute__((no_sanitize("safe-stack"))) NOINLINE static int count_plain_pointers_below()
{
    const auto *frame = static_cast<const volatile uintptr_t *>(__builtin_frame_address(0));
    int count = 0;
    for (int i = 1; i < 4096; i++) {
        uintptr_t distance;
        __asm__ volatile("sub %0, %1, x18" : "=r"(distance) : "r"(frame[-i]));
        count += distance + 65536 < 131072;
    }
    return count;
}

NOINLINE static void throw_and_catch()
{
    try {
        stock_call(SFIBER_CALLBACK(throw_7), 1);
    } catch (int) {
        destroyed++;
    }
}

NOINLINE static void plant_plain_pointer()
{
    __asm__ volatile("str x18, [sp, #-256]" : : : "memory");
}

static void *look_for_leftovers(void *unused)
{
    throw_and_catch();
    ck_assert_int_eq(count_plain_pointers_below(), 0);
    plant_plain_pointer();
    ck_assert_int_eq(count_plain_pointers_below(), 1);
    return unused;
}

START_TEST(the_unwinder_leaves_no_plain_pointer_to_the_shadow_stack)
{
    sfiber *fiber;
    throw_and_catch(); // Lazy binding saves every register, once.
    ck_assert_int_eq(sfiber_create(&fiber, nullptr, look_for_leftovers, nullptr), 0);
    sfiber_resume(fiber, nullptr);
    ck_assert_int_eq(destroyed, 2);
}
END_TEST
#endif

void add_tests(TCase *tests)
{
    add_everywhere(tests, a_throw_runs_destructors_and_lands);
    add_everywhere(tests, exceptions_cross_stock_code_both_ways);
    add_everywhere(tests, the_library_throws_rethrows_and_destroys);
    add_everywhere(tests, an_exception_leaves_a_signal_handler);
    add_everywhere(tests, virtual_calls_cross_stock_code_both_ways);
    add_everywhere(tests, stock_code_calls_the_programs_copy_of_an_inline_virtual_function);
    add_everywhere(tests, the_runtime_calls_the_programs_copy_of_an_inline_destructor);
    tcase_add_test(tests, data_in_the_shape_of_a_vtable_is_left_alone);
    add_everywhere(tests, a_stream_calls_its_buffer);
    add_everywhere(tests, threads_futures_and_thread_local_destructors_work);
    add_everywhere(tests, stock_code_calls_the_programs_operator_new);
    add_everywhere(tests, handlers_of_the_runtime_are_called_and_reported);
    tcase_add_test(tests, many_throws_do_not_drift);
    tcase_add_test(tests, pthread_exit_unwinds_with_destructors);
#if HAS_SHADOW_STACK
    tcase_add_test(tests, the_unwinder_leaves_no_plain_pointer_to_the_shadow_stack);
#endif
}
