/*
 * Each stack pointer that the switch swaps has to be swapped. This runs against the real library,
 * and against copies whose switch lacks the swap of the stack of kind MISSING_SWAP.
 */
#include <string.h>

#include "support/stacks.h"

/*
 * In each scenario a thread starts a fiber from inside a call, returns, and makes other calls. On a
 * shared stack those land on what the suspended fiber still needs.
 */
// NOLINTBEGIN(bugprone-macro-parentheses): attributes cannot stand in parentheses.
#define DEFINE_ARRAY_SCENARIO(name, attributes)                                                    \
    attributes static void *name##_keep(void *fiber)                                               \
    {                                                                                              \
        char array[512];                                                                           \
        memset(array, fiber ? 1 : 2, sizeof(array));                                               \
        ESCAPE(array);                                                                             \
        if (fiber)                                                                                 \
            return sfiber_resume(fiber, NULL);                                                     \
        sfiber_suspend(NULL);                                                                      \
        return AS_POINTER(array[0] == 2 && array[sizeof(array) - 1] == 2);                         \
    }                                                                                              \
    attributes static void name##_overwrite(void)                                                  \
    {                                                                                              \
        char array[4096];                                                                          \
        memset(array, 3, sizeof(array));                                                           \
        ESCAPE(array);                                                                             \
    }                                                                                              \
    static void name(void)                                                                         \
    {                                                                                              \
        sfiber *fiber = make_fiber(name##_keep, NULL);                                             \
        name##_keep(fiber);                                                                        \
        name##_overwrite();                                                                        \
        _exit(finish(fiber) ? 0 : 1);                                                              \
    }
// NOLINTEND(bugprone-macro-parentheses)
DEFINE_ARRAY_SCENARIO(keep_an_array_on_the_machine_stack, UNINSTRUMENTED)
DEFINE_ARRAY_SCENARIO(keep_an_array_on_the_unsafe_stack, NOINLINE)

static volatile bool fiber_was_resumed;

NOINLINE static void switch_in_a_call(sfiber *to)
{
    (void)stack_pointer(SF_MACHINE);
    sfiber_switch(to, NULL);
}

static void *note_the_return(void *thread)
{
    switch_in_a_call(thread);
    /* With one shadow stack the thread returns to here. */
    if (!fiber_was_resumed)
        _exit(1);
    return NULL;
}

static void return_to_the_right_callers(void)
{
    sfiber *fiber = make_fiber(note_the_return, sfiber_self());
    switch_in_a_call(fiber);
    fiber_was_resumed = true;
    finish(fiber);
}

static void (*const scenarios[])(void) = {
    [SF_MACHINE] = keep_an_array_on_the_machine_stack,
    [SF_UNSAFE] = keep_an_array_on_the_unsafe_stack,
    [SF_SHADOW] = return_to_the_right_callers,
};

#ifdef MISSING_SWAP

START_TEST(without_the_swap_its_scenario_fails)
{
    ck_assert_int_ne(run_in_child(scenarios[MISSING_SWAP]).status, 0);
}
END_TEST

static uintptr_t pointers[SF_STACK_KINDS];

static void *note_pointers(void *unused)
{
    for (unsigned kind = 0; kind < SF_STACK_KINDS; kind++)
        pointers[kind] = stack_pointer(kind);
    return unused;
}

START_TEST(the_copy_lacks_that_swap_and_nothing_else)
{
    sfiber *fiber = make_fiber(note_pointers, pointers);
    ck_assert_ptr_eq((sfiber_resume)(fiber, NULL), pointers);
    for (unsigned kind = 0; kind < SF_STACK_KINDS; kind++)
        ck_assert_int_eq(is_within(stack_of(fiber, kind), pointers[kind]), kind != MISSING_SWAP);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, without_the_swap_its_scenario_fails);
    tcase_add_test(tests, the_copy_lacks_that_swap_and_nothing_else);
}

#else

START_TEST(with_every_swap_each_scenario_passes)
{
    ck_assert_int_eq(run_in_child(scenarios[_i]).status, 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, with_every_swap_each_scenario_passes, 0, SF_COUNT_OF(scenarios));
}

#endif
