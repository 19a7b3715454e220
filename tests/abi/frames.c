/* With the plugin, no frame steps over the guard of an unsafe stack. */
#include <dlfcn.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "support/fibers.h"

#define STACK (256 * KIB)

static volatile size_t wanted;

/* Each writes to its lowest bytes alone, which may lie beyond the guard, in a neighbour's stack. */
#define WITH_ARRAY(kib)                                                                            \
    static void *array_of_##kib(void *arg)                                                         \
    {                                                                                              \
        char array[(kib) * KIB];                                                                   \
        memset(array, 'X', 100);                                                                   \
        ESCAPE(array);                                                                             \
        return arg;                                                                                \
    }
WITH_ARRAY(250)
WITH_ARRAY(640)
WITH_ARRAY(1024)
WITH_ARRAY(2048)
WITH_ARRAY(4096)

static void *variable_array(void *arg)
{
    char array[wanted];
    memset(array, 'X', 100);
    ESCAPE(array);
    return arg;
}

static void *allocation(void *arg)
{
    char *memory = __builtin_alloca(wanted);
    ESCAPE(memory);
    return arg;
}

#define TEN(each, n)                                                                               \
    each(n##0) each(n##1) each(n##2) each(n##3) each(n##4) each(n##5) each(n##6) each(n##7)        \
        each(n##8) each(n##9)
#define DECLARE(name) char name[32 * KIB];
#define USE(name) ESCAPE(name);

static void *many_arrays(void *arg)
{
    TEN(DECLARE, a) TEN(DECLARE, b) TEN(USE, a) TEN(USE, b);
    return arg;
}

/* An alignment may move the pointer a long way down. */
static void *aligned_far(void *arg)
{
    _Alignas(4 * MIB) char small[16];
    ESCAPE(small);
    return arg;
}

static void *allocation_aligned_far(void *arg)
{
    char *memory = __builtin_alloca_with_align(wanted, 32 * MIB);
    ESCAPE(memory);
    return arg;
}

NOINLINE static void leave(void)
{
    char line[64];
    ESCAPE(line);
    _exit(0);
}

/* Of a constant size, it is a part of the frame, which is taken before the call. */
static void *allocation_after_a_call(void *arg)
{
    static void (*volatile first)(void) = leave;
    first();
    char *memory = __builtin_alloca(640 * KIB);
    ESCAPE(memory);
    return arg;
}

/* Small frames that leave their arrays unused add up to a large one. */
NOINLINE static void recurse(size_t left)
{
    char unused[2 * KIB];
    ESCAPE(unused);
    if (left > sizeof(unused))
        recurse(left - sizeof(unused));
    ESCAPE(unused);
}

static void *small_frames(void *arg)
{
    recurse(wanted);
    return arg;
}

static sfiber_fn *under_test;

static void *run_among_neighbours(void *unused)
{
    sfiber *fibers[40];
    for (int i = 0; i < 40; i++)
        fibers[i] = make_fiber_with((sfiber_attr){.stack_size = STACK}, under_test, NULL);
    finish(fibers[30]);
    return unused;
}

static void run(void)
{
    sfiber_run(NULL, run_among_neighbours, NULL, NULL);
}

static const struct {
    sfiber_fn *function;
    size_t size;
} too_large[] = {
    {array_of_640, 0},
    {array_of_1024, 0},
    {array_of_2048, 0},
    {array_of_4096, 0},
    {many_arrays, 0},
    {variable_array, 640 * KIB},
    {variable_array, 64 * MIB},
    {allocation, 640 * KIB},
    {allocation, (size_t)1 << 50},
    {small_frames, 640 * KIB},
    {aligned_far, 0},
    {allocation_aligned_far, 16},
    {allocation_after_a_call, 0},
};

START_TEST(a_frame_larger_than_its_stack_is_reported)
{
    under_test = too_large[_i].function;
    wanted = too_large[_i].size;
    assert_dies(run, SIGSEGV, "overflowed its unsafe stack of 262144 bytes");
}
END_TEST

START_TEST(a_frame_that_fits_is_not)
{
    sfiber_fn *const fitting[] = {array_of_250, variable_array, allocation, small_frames};
    under_test = fitting[_i];
    wanted = 250 * KIB;
    ck_assert_int_eq(run_in_child(run).status, 0);
}
END_TEST

START_TEST(nor_is_an_empty_one)
{
    under_test = allocation;
    ck_assert_int_eq(run_in_child(run).status, 0);
}
END_TEST

START_TEST(without_the_plugin_a_large_frame_goes_unnoticed)
{
    under_test = dlsym(dlopen(CONTROL, RTLD_NOW), "control_large_frame");
    ck_assert_int_eq(run_in_child(run).status, 0);
}
END_TEST

void *__safestack_get_unsafe_stack_ptr(void);

static char *unsafe_pointer(void)
{
    return __safestack_get_unsafe_stack_ptr();
}

NOINLINE static void set_last(volatile char *array)
{
    array[63] = 1;
}

NOINLINE static size_t room_taken_within_bounds(const char *before)
{
    char array[64];
    set_last(array);
    return (size_t)(before - unsafe_pointer()) * (size_t)array[63];
}

/* LLVM's analysis across calls takes this to be in bounds too: it overlooks a negative length. */
NOINLINE static size_t room_taken_for_a_clamped_copy(const char *before, int length)
{
    static const volatile char *volatile source = "\1";
    char array[64];
    memcpy(array, (const char *)source, (size_t)(length > 64 ? 64 : length));
    return (size_t)(before - unsafe_pointer()) * (size_t)array[length - 1];
}

START_TEST(a_buffer_is_on_the_unsafe_stack_though_it_seems_to_stay_in_bounds)
{
    wanted = 1;
    ck_assert_uint_ge(room_taken_within_bounds(unsafe_pointer()), 64);
    ck_assert_uint_ge(room_taken_for_a_clamped_copy(unsafe_pointer(), (int)wanted), 64);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_frame_larger_than_its_stack_is_reported, 0,
                        sizeof(too_large) / sizeof(too_large[0]));
    tcase_add_loop_test(tests, a_frame_that_fits_is_not, 0, 4);
    tcase_add_test(tests, a_buffer_is_on_the_unsafe_stack_though_it_seems_to_stay_in_bounds);
    tcase_add_test(tests, nor_is_an_empty_one);
    tcase_add_test(tests, without_the_plugin_a_large_frame_goes_unnoticed);
}
