/*
 * A suspended fiber's return addresses are overwritten wherever a stray write could reach them.
 * With a shadow stack it goes on as if nothing had happened. The plain library is the control.
 */
#include <link.h>
#include <signal.h>
#include <sys/wait.h>

#include "support/stacks.h"

#define DEPTH 4
#define WENT_ASTRAY 42

/* Pointer authentication keeps its signature above these bits. */
#define ADDRESS_BITS (((uintptr_t)1 << 48) - 1)

static int holds_code_at(struct dl_phdr_info *module, size_t size, void *address)
{
    (void)size;
    for (size_t i = 0; i < module->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &module->dlpi_phdr[i];
        if (segment->p_type == PT_LOAD && (segment->p_flags & PF_X) &&
            (uintptr_t)address - module->dlpi_addr - segment->p_vaddr < segment->p_memsz)
            return 1;
    }
    return 0;
}

static void wrong_place(void)
{
    _exit(WENT_ASTRAY);
}

static size_t overwrite_code_addresses(uintptr_t low, uintptr_t high)
{
    size_t count = 0;
    for (uintptr_t *word = (uintptr_t *)low; word < (uintptr_t *)high; word++) {
        if (*word && dl_iterate_phdr(holds_code_at, (void *)(*word & ADDRESS_BITS))) {
            *word = (uintptr_t)wrong_place;
            count++;
        }
    }
    return count;
}

static bool by_function;
static unsigned flags;

NOINLINE static uintptr_t descend(int depth)
{
    if (depth == 0)
        return (uintptr_t)(by_function ? (sfiber_suspend)(NULL) : sfiber_suspend(NULL));
    volatile uintptr_t below = descend(depth - 1);
    return below + 1;
}

static void *count_the_way_back(void *unused)
{
    (void)unused;
    return AS_POINTER(descend(DEPTH));
}

static sfiber *make_victim(void)
{
    signal(SIGSEGV, SIG_DFL);
    return make_fiber_with((sfiber_attr){.flags = flags}, count_the_way_back, NULL);
}

static void expect_a_proper_end(sfiber *fiber)
{
    void *result = sfiber_resume(fiber, AS_POINTER(100));
    _exit(sfiber_done(fiber) && result == AS_POINTER(100 + DEPTH) ? 0 : 1);
}

/* The control block lies in the machine stack, above the frames. */
static void overwrite_everything(void)
{
    sfiber *fiber = make_victim();
    sfiber_resume(fiber, NULL);
    struct extent stack = stack_of(fiber, SF_MACHINE);
    ck_assert(is_within(stack, (uintptr_t)(fiber + 1)));
    ck_assert_uint_gt(overwrite_code_addresses(stack.low, stack.high), DEPTH);
    expect_a_proper_end(fiber);
}

static void overwrite_the_frames_alone(void)
{
    sfiber *fiber = make_victim();
    sfiber_resume(fiber, NULL);
    ck_assert_uint_gt(overwrite_code_addresses(fiber->context.sp, (uintptr_t)fiber), DEPTH);
    expect_a_proper_end(fiber);
}

static void overwrite_where_a_new_fiber_starts(void)
{
    sfiber *fiber = make_victim();
    fiber->context.pc = (uintptr_t)wrong_place;
    sfiber_resume(fiber, NULL);
    expect_a_proper_end(fiber);
}

static void (*const overwrites[])(void) = {
    overwrite_everything,
    overwrite_the_frames_alone,
    overwrite_where_a_new_fiber_starts,
};

/* A processor that authenticates return addresses may stop the program in either library. */
static bool was_stopped_by_the_processor(int status)
{
#ifdef __ARM_FEATURE_PAC_DEFAULT
    return WIFSIGNALED(status) &&
           (WTERMSIG(status) == SIGILL || (WTERMSIG(status) == SIGSEGV && !SF_SHADOW_STACK));
#else
    (void)status;
    return false;
#endif
}

static void assert_each_way_exits_with(void (*overwrite)(void), int code)
{
    for (int way = 0; way < 4; way++) {
        by_function = way & 1;
        flags = way & 2 ? SFIBER_OWN_FENV : 0;
        int status = run_in_child(overwrite).status;
        ck_assert_msg(status == W_EXITCODE(code, 0) || was_stopped_by_the_processor(status),
                      "way %d: status %#x", way, status);
    }
}

START_TEST(with_a_shadow_stack_the_fiber_resumes_and_returns_correctly)
{
    assert_each_way_exits_with(overwrites[_i], 0);
}
END_TEST

START_TEST(without_one_it_goes_to_the_wrong_place)
{
    assert_each_way_exits_with(overwrites[_i], WENT_ASTRAY);
}
END_TEST

void add_tests(TCase *tests)
{
    add_loop_test_unless(tests, with_a_shadow_stack_the_fiber_resumes_and_returns_correctly,
                         SF_COUNT_OF(overwrites), !SF_SHADOW_STACK,
                         "only sfiber-hardened on AArch64 has one");
    if (!SF_SHADOW_STACK)
        add_loop_test_unless(tests, without_one_it_goes_to_the_wrong_place, SF_COUNT_OF(overwrites),
                             UNDER_SANITIZER, "a sanitizer objects to the overwriting itself");
}
