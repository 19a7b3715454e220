/*
 * ThreadSanitizer sees calls to libc, but not the atomics of a library that was built without it.
 * So wherever an atomic hands data to another thread, call sf_order_release() before the store and
 * sf_order_acquire() after the load, with the same address. Without the sanitizer each is one test.
 */
#ifndef SF_BASE_ORDER_H
#define SF_BASE_ORDER_H

#include "base/compiler.h"

#ifdef __has_feature
#if __has_feature(thread_sanitizer)
#define SF_BUILT_WITH_TSAN
#endif
#elif defined(__SANITIZE_THREAD__)
#define SF_BUILT_WITH_TSAN
#endif

/* A build under the sanitizer has its real atomics checked. SafeStack rules the sanitizer out. */
#if defined(SF_BUILT_WITH_TSAN) || SF_UNSAFE_STACK
#define SF_TELLS_ORDER 0
#else
#define SF_TELLS_ORDER 1
#endif

SF_OPTIONAL void __tsan_acquire(void *address);
SF_OPTIONAL void __tsan_release(void *address);

SF_INLINE void sf_order_release(const volatile void *address)
{
    if (SF_TELLS_ORDER && sf_unlikely(__tsan_release))
        __tsan_release((void *)address);
}

SF_INLINE void sf_order_acquire(const volatile void *address)
{
    if (SF_TELLS_ORDER && sf_unlikely(__tsan_acquire))
        __tsan_acquire((void *)address);
}

#endif
