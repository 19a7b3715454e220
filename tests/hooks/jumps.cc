// Signal handlers that are left other than by a return, on each kind of stack.
#include <errno.h>
#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include "hooks/parks.h"

extern "C" void __longjmp_chk(sigjmp_buf buffer, int value);

// A hardened program may not use contexts.
enum way {
    SIGLONGJMP,
    LONGJMP,
    BSD_LONGJMP,
    FORTIFIED_LONGJMP,
    EXCEPTION,
#ifndef SFIBER_HARDENED
    SETCONTEXT,
    SWAPCONTEXT,
#endif
    WAYS
};

// Where the handler of SIGUSR2 runs. That of SIGUSR1 stays on the stack that it finds.
enum place {
    SAME_STACK,
    LOWER_STACK,
    HIGHER_STACK,
    PLACES
};

struct landing {
    sigjmp_buf buffer;
    ucontext_t context;
};

static way chosen_way;
static landing *innermost;
static void (*in_handler[2])();

// Through a pointer, since libc declares that it throws nothing.
static int (*volatile send_signal)(int) = raise;

static void leave()
{
    void (*const jumps[])(sigjmp_buf, int) = {siglongjmp, longjmp, _longjmp, __longjmp_chk};
    if (chosen_way < EXCEPTION)
        jumps[chosen_way](innermost->buffer, 1);
#ifndef SFIBER_HARDENED
    static ucontext_t abandoned;
    if (chosen_way == SETCONTEXT)
        setcontext(&innermost->context);
    if (chosen_way == SWAPCONTEXT)
        swapcontext(&abandoned, &innermost->context);
#endif
    throw 1;
}

// Calls `body`, which must end in leave().
static void come_back_from(void (*body)())
{
    static landing landings[2];
    static int depth;
    volatile bool left = false;
    innermost = &landings[depth++];
    sigsetjmp(innermost->buffer, 1);
#ifndef SFIBER_HARDENED
    if (!left)
        getcontext(&innermost->context);
#endif
    try {
        if (!left) {
            left = true;
            body();
            ck_abort_msg("it returned");
        }
    } catch (int thrown) {
        ck_assert_int_eq(thrown, 1);
    }
    depth--;
    innermost = &landings[0];
}

static void handle(int number)
{
    in_handler[number == SIGUSR2]();
}

static void interrupt(int number, void (*body)())
{
    in_handler[number == SIGUSR2] = body;
    send_signal(number);
}

static void leave_a_handler()
{
    interrupt(SIGUSR2, leave);
}

static void *read_until_closed(void *fd)
{
    char byte;
    ck_assert_int_eq(read(*static_cast<int *>(fd), &byte, 1), -1);
    ck_assert_int_eq(errno, EBADF);
    return nullptr;
}

static void assert_close_ends_a_wait()
{
    static int ends[2];
    sfiber_task *reader;
    ck_assert_int_eq(pipe(ends), 0);
    ck_assert_int_eq(sfiber_spawn(&reader, nullptr, read_until_closed, ends), 0);
    sfiber_yield();
    close(ends[0]);
    ck_assert_int_eq(sfiber_join(reader, nullptr, SFIBER_NEVER), 0);
    close(ends[1]);
}

// A task's stack is mapped, so it lies above static data and below the main thread's stack.
static void run_in_case(int number, void (*test)())
{
    static char lower[1 << 18];
    stack_t stack = {lower, 0, sizeof lower};
    auto where = static_cast<place>(number / WAYS);
    char higher[sizeof lower];
    if (where == HIGHER_STACK)
        stack.ss_sp = higher;
    ck_assert_int_eq(sigaltstack(&stack, nullptr), 0);

    struct sigaction action = {};
    action.sa_handler = handle;
    action.sa_flags = SA_NODEFER;
    ck_assert_int_eq(sigaction(SIGUSR1, &action, nullptr), 0);
    action.sa_flags |= where == SAME_STACK ? 0 : SA_ONSTACK;
    ck_assert_int_eq(sigaction(SIGUSR2, &action, nullptr), 0);
    chosen_way = static_cast<way>(number % WAYS);
    test();
    stack.ss_flags = SS_DISABLE;
    ck_assert_int_eq(sigaltstack(&stack, nullptr), 0);
}

#define JUMP_TEST(name)                                                                            \
    static void name##_body();                                                                     \
    START_TEST(name)                                                                               \
    {                                                                                              \
        run_in_case(_i, [] {                                                                       \
            run_body([] {                                                                          \
                name##_body();                                                                     \
                assert_close_ends_a_wait();                                                        \
            });                                                                                    \
        });                                                                                        \
    }                                                                                              \
    END_TEST                                                                                       \
    static void name##_body()

START_TEST(a_jump_before_the_runtime_leaves_close_working)
{
    run_in_case(_i, [] {
        come_back_from(leave_a_handler);
        run_body(assert_close_ends_a_wait);
    });
}
END_TEST

JUMP_TEST(a_task_parks_after_it_has_left_handlers)
{
    for (int i = 0; i < 20; i++)
        come_back_from(leave_a_handler);
}

JUMP_TEST(one_jump_leaves_two_handlers)
{
    come_back_from([] { interrupt(SIGUSR1, leave_a_handler); });
}

JUMP_TEST(a_jump_within_a_handler_does_not_end_it)
{
    interrupt(SIGUSR2, [] {
        come_back_from(leave);
        ck_assert(!parks());
    });
}

JUMP_TEST(a_jump_from_one_handler_into_another_ends_only_the_first)
{
    interrupt(SIGUSR1, [] {
        come_back_from(leave_a_handler);
        ck_assert(!parks());
    });
}

static void nest_deeply()
{
    static int depth;
    interrupt(SIGUSR2, ++depth < 20 ? nest_deeply : leave);
}

START_TEST(one_jump_leaves_any_number_of_handlers)
{
    run_in_case(int{WAYS} * LOWER_STACK, [] { run_body([] { come_back_from(nest_deeply); }); });
}
END_TEST

#ifndef SFIBER_HARDENED
static ucontext_t inside, outside;

static void swap_out_of_a_handler()
{
    interrupt(SIGUSR1, [] {
        swapcontext(&inside, &outside);
        ck_assert(!parks());
    });
}

static void swap_out_and_back()
{
    static ucontext_t other;
    static char stack[1 << 17];
    getcontext(&other);
    other.uc_stack = {stack, 0, sizeof stack};
    other.uc_link = &outside;
    makecontext(&other, swap_out_of_a_handler, 0);
    swapcontext(&outside, &other);
    ck_assert(parks());
    swapcontext(&outside, &inside);
}

START_TEST(a_handler_that_is_swapped_back_in_runs_again)
{
    run_in_case(0, [] { run_body(swap_out_and_back); });
}
END_TEST
#endif

void add_tests(TCase *tests)
{
    const int cases = int{WAYS} * PLACES;
    tcase_add_loop_test(tests, a_jump_before_the_runtime_leaves_close_working, 0, cases);
    tcase_add_loop_test(tests, a_task_parks_after_it_has_left_handlers, 0, cases);
    tcase_add_loop_test(tests, one_jump_leaves_two_handlers, 0, cases);
    tcase_add_loop_test(tests, a_jump_within_a_handler_does_not_end_it, 0, cases);
    tcase_add_loop_test(tests, a_jump_from_one_handler_into_another_ends_only_the_first, 0, cases);
    tcase_add_test(tests, one_jump_leaves_any_number_of_handlers);
#ifndef SFIBER_HARDENED
    tcase_add_test(tests, a_handler_that_is_swapped_back_in_runs_again);
#endif
}
