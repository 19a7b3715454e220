/*
 * What the ABI tests share. They are ordinary programs, built plain as well: a result that the
 * plain build gives, the hardened one must give too.
 */
#ifndef TESTS_ABI_ABI_H
#define TESTS_ABI_ABI_H

#include <stdint.h>

#include "abi/stock/stock.h"
#include "support/test.h"

#if defined(SFIBER_HARDENED) && defined(__aarch64__)
#define HAS_SHADOW_STACK 1
#else
#define HAS_SHADOW_STACK 0
#endif

/* The build defines it as 1 for a hardened file that the plugin compiles. */
#if !defined(SFIBER_HARDENED) || !defined(WITH_PLUGIN)
#undef WITH_PLUGIN
#define WITH_PLUGIN 0
#endif

#define NOINLINE __attribute__((noinline))

#ifdef __cplusplus
extern "C" {
#endif

/* Each is 0 in a build that lacks that stack. */
struct pointers {
    uintptr_t shadow;
    uintptr_t unsafe;
};

#ifdef SFIBER_HARDENED
extern __thread void *__safestack_unsafe_stack_ptr;
#endif

static inline __attribute__((always_inline)) struct pointers read_pointers(void)
{
    struct pointers now = {0, 0};
#if HAS_SHADOW_STACK
    __asm__ volatile("mov %0, x18" : "=r"(now.shadow));
#endif
#ifdef SFIBER_HARDENED
    now.unsafe = (uintptr_t)*(void *volatile *)&__safestack_unsafe_stack_ptr;
#endif
    return now;
}

#define assert_pointers_are(expected)                                                              \
    do {                                                                                           \
        struct pointers actual = read_pointers();                                                  \
        ck_assert_uint_eq(actual.shadow, (expected).shadow);                                       \
        ck_assert_uint_eq(actual.unsafe, (expected).unsafe);                                       \
    } while (0)

/* Fills all three stacks `depth` calls deep, calls `at_bottom` if given, and checks each frame. */
void descend(int depth, void (*at_bottom)(void));

/*
 * Today's libc may leave x18 alone on the way to a callback. This sees that it would not matter.
 * It reads the frame record, since __builtin_return_address() sees past the library.
 */
void assert_in_library(const void *return_address);
#define RETURNS_TO() (((void **)__builtin_frame_address(0))[1])
#define ASSERT_CALLED_SAFELY() assert_in_library(RETURNS_TO())

/* On the main thread, in a fiber, and in another thread's fiber, below frames that are checked. */
#define PLACES 3
void run_at(int place, void (*body)(void));

#define TEST_EVERYWHERE(name)                                                                      \
    static void name##_body(void);                                                                 \
    START_TEST(name)                                                                               \
    {                                                                                              \
        run_at(_i, name##_body);                                                                   \
    }                                                                                              \
    END_TEST                                                                                       \
    static void name##_body(void)

#define add_everywhere(tests, name) tcase_add_loop_test(tests, name, 0, PLACES)

/* Whether the byte can be read. */
bool is_readable(uintptr_t address);

#ifdef __cplusplus
}
#endif

#endif
