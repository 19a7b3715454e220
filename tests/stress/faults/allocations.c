#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "stress/faults/faults.h"
#include "stress/random.h"

/* A sanitizer's allocator is part of the program, so this file then is too. */
#ifdef BEFORE_A_SANITIZER
#define NEXT(name) __interceptor_##name
#else
#define NEXT(name) __libc_##name
#endif

void *NEXT(malloc)(size_t size);
void *NEXT(calloc)(size_t count, size_t size);
void *NEXT(realloc)(void *block, size_t size);
void *NEXT(memalign)(size_t alignment, size_t size);
void NEXT(free)(void *block);

enum {
    BUCKETS = 8192,
    BUCKET_SIZE = 16,
};

/* The blocks that count. A mere sum would not do, since free() must know those that do not. */
static _Atomic(void *) blocks[BUCKETS][BUCKET_SIZE];

static bool replace_entry(const void *block, void *old, void *new)
{
    uint64_t address = (uintptr_t)block;
    _Atomic(void *) *bucket = blocks[draw_below(&address, BUCKETS)];

    for (int i = 0; i < BUCKET_SIZE; i++) {
        void *found = atomic_load_explicit(&bucket[i], memory_order_relaxed);

        if (found == old &&
            atomic_compare_exchange_strong_explicit(&bucket[i], &found, new, memory_order_relaxed,
                                                    memory_order_relaxed))
            return true;
    }
    return false;
}

/* glibc keeps what it allocates for a thread along with that thread's stack, for a later one. */
static void *remember(void *block)
{
    if (block && !is_starting_a_thread() && !replace_entry(block, NULL, block))
        abort();
    return block;
}

static bool forget(void *block)
{
    return block && replace_entry(block, block, NULL);
}

long blocks_in_use(void)
{
    long count = 0;

    for (int bucket = 0; bucket < BUCKETS; bucket++) {
        for (int i = 0; i < BUCKET_SIZE; i++)
            count += atomic_load_explicit(&blocks[bucket][i], memory_order_relaxed) != NULL;
    }
    return count;
}

/* A sanitizer calls libc as each thread starts, and stops the program if that fails. */
static bool must_serve(const void *caller)
{
#ifdef BEFORE_A_SANITIZER
    Dl_info module, libc;

    return dladdr(caller, &module) && dladdr((void *)gettid, &libc) &&
           module.dli_fbase == libc.dli_fbase;
#else
    (void)caller;
    return false;
#endif
}

static bool is_refused(const void *caller)
{
    if (is_starting_a_thread() || !fault_strikes(FAULT_ALLOCATION) || must_serve(caller))
        return false;
    errno = ENOMEM;
    return true;
}

void *malloc(size_t size)
{
    return is_refused(__builtin_return_address(0)) ? NULL : remember(NEXT(malloc)(size));
}

void *calloc(size_t count, size_t size)
{
    return is_refused(__builtin_return_address(0)) ? NULL : remember(NEXT(calloc)(count, size));
}

void *aligned_alloc(size_t alignment, size_t size)
{
    return is_refused(__builtin_return_address(0)) ? NULL
                                                   : remember(NEXT(memalign)(alignment, size));
}

void *realloc(void *block, size_t size)
{
    if (is_refused(__builtin_return_address(0)))
        return NULL;
    forget(block);
    return remember(NEXT(realloc)(block, size));
}

void free(void *block)
{
    forget(block);
    NEXT(free)(block);
}
