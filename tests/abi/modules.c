/* What the loader does between hardened and stock modules. */
#include <dlfcn.h>
#include <signal.h>

#include "abi/abi.h"
#include "abi/stock/allocator.h"
#include "abi/stock/generator.h"

static int (*load(const char *path, const char *name))(int)
{
    void *library = dlopen(path, RTLD_LAZY);
    ck_assert_msg(library, "%s", dlerror());
    return dlsym(library, name);
}

START_TEST(the_programs_malloc_is_not_called_before_libc_has_started)
{
    ck_assert_int_eq(stock_early_allocations(), 0);
}
END_TEST

static volatile int handled;

static void handle(int number)
{
    descend(8, NULL); /* NOLINT(bugprone-signal-handler,cert-sig30-c,cert-msc54-cpp): under test. */
    handled = number;
}

TEST_EVERYWHERE(a_signal_may_land_while_thread_local_storage_is_allocated)
{
    int (*count_below)(int) = load(LATE, "late_count_below");
    signal(SIGUSR1, handle);
    stock_raise_in_malloc(SIGUSR1);
    int count = count_below(30);
    int handled_by_then = handled;
    ck_assert_int_eq(handled_by_then, SIGUSR1);
    ck_assert_int_eq(count, 31);
    ck_assert_int_eq(count_below(0), 2);
}

START_TEST(a_lazy_call_reaches_the_version_that_it_names)
{
    int first_edition(void);
    ck_assert_int_eq(first_edition(), 1);
    ck_assert_int_eq(load(VERSION_USER, "stock_compare_editions")(10), 12);
}
END_TEST

START_TEST(a_stock_plugin_calls_a_hardened_library_that_it_needs)
{
    if (_i)
        load(LATE, "late_digits");
    ck_assert_int_eq(load(LATE_USER, "stock_count_digits")(1234), 4);
}
END_TEST

START_TEST(a_stock_fiber_may_switch_more_often_than_its_shadow_stack_has_slots)
{
    const uintptr_t limit = 10000;
    sfiber_attr attr = {.stack_size = 16384, .flags = _i & 2 ? SFIBER_OWN_FENV : 0};
    sfiber_fn *count = _i & 1 ? stock_count_by_stub : stock_count_by_function;
    sfiber *fiber;
    ck_assert_int_eq(sfiber_create(&fiber, &attr, count, (void *)limit), 0);
    uintptr_t next = 0;
    while (next <= limit && (uintptr_t)sfiber_resume(fiber, NULL) == next)
        next++;
    ck_assert_uint_eq(next, limit + 1);
    ck_assert(sfiber_done(fiber));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_stock_fiber_may_switch_more_often_than_its_shadow_stack_has_slots,
                        0, 4);
    tcase_add_test(tests, the_programs_malloc_is_not_called_before_libc_has_started);
    add_everywhere(tests, a_signal_may_land_while_thread_local_storage_is_allocated);
    tcase_add_test(tests, a_lazy_call_reaches_the_version_that_it_names);
    tcase_add_loop_test(tests, a_stock_plugin_calls_a_hardened_library_that_it_needs, 0, 2);
}
