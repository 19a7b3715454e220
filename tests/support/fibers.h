/* Small steps that the tests of bare fibers share. */
#ifndef TESTS_SUPPORT_FIBERS_H
#define TESTS_SUPPORT_FIBERS_H

#include <pthread.h>

#include "support/test.h"

#define KIB ((size_t)1024)
#define MIB (1024 * KIB)
#define NOINLINE __attribute__((noinline))
#define AS_POINTER(number) ((void *)(uintptr_t)(number))

/* Makes the compiler keep an object in memory, and forget what it holds. */
#define ESCAPE(pointer) __asm__ volatile("" : : "r"(pointer) : "memory")

#ifdef __clang__
#define UNDER_ASAN __has_feature(address_sanitizer)
#define UNDER_TSAN __has_feature(thread_sanitizer)
#elif defined(__SANITIZE_ADDRESS__)
#define UNDER_ASAN 1
#define UNDER_TSAN 0
#elif defined(__SANITIZE_THREAD__)
#define UNDER_ASAN 0
#define UNDER_TSAN 1
#else
#define UNDER_ASAN 0
#define UNDER_TSAN 0
#endif
#define UNDER_SANITIZER (UNDER_ASAN + UNDER_TSAN > 0)

/* Keeps a function's arrays on the machine stack, and unchecked. */
#ifdef __clang__
#define UNINSTRUMENTED __attribute__((noinline, no_sanitize("safe-stack", "address", "thread")))
#else
#define UNINSTRUMENTED __attribute__((noinline, no_sanitize("address", "thread")))
#endif

static inline sfiber *make_fiber_with(sfiber_attr attr, sfiber_fn *fn, void *arg)
{
    sfiber *fiber = NULL;
    int error = sfiber_create(&fiber, &attr, fn, arg);
    /* An assertion that holds costs a system call, too much for the loops that call this. */
    if (error)
        ck_abort_msg("sfiber_create: %s", sfiber_strerror(error));
    return fiber;
}

static inline sfiber *make_fiber(sfiber_fn *fn, void *arg)
{
    static sfiber_attr defaults;
    return make_fiber_with(defaults, fn, arg);
}

/* Runs a fiber to its end, destroys it and returns its result. */
static inline void *finish(sfiber *fiber)
{
    void *result = NULL;
    while (!sfiber_done(fiber))
        result = sfiber_resume(fiber, NULL);
    if (sfiber_destroy(fiber) != 0)
        ck_abort_msg("a finished fiber could not be destroyed");
    return result;
}

static inline void *return_argument(void *arg)
{
    return arg;
}

static inline void *suspend_once(void *arg)
{
    return sfiber_suspend(arg);
}

/* Runs `fn(arg)` on a new thread, and returns its result once that thread has ended. */
static inline void *run_on_thread(void *(*fn)(void *), void *arg)
{
    pthread_t thread;
    void *result = NULL;
    ck_assert_int_eq(pthread_create(&thread, NULL, fn, arg), 0);
    ck_assert_int_eq(pthread_join(thread, &result), 0);
    return result;
}

#endif
