/*
 * Stock code passes the widest vectors to a hardened function, on a thread that has no stacks yet.
 * -DLIBRARY makes the stock side.
 */
#include <stdio.h>

#include "../stock/stock.h"

#if defined(__ARM_FEATURE_SVE) || defined(STREAMING)
#include <arm_sve.h>
typedef svint64_t vector;
#define EVERY_LANE(value) svdup_s64(value)
#define IS_EVERY_LANE(lanes, value)                                                                \
    (!svptest_any(svptrue_b64(), svcmpne(svptrue_b64(), lanes, value)))
#else
#ifndef WIDTH
#define WIDTH 16
#endif
typedef long vector __attribute__((vector_size(WIDTH)));
#define EVERY_LANE(value) ((vector){0} + (value))
#define IS_EVERY_LANE(lanes, value) (__builtin_reduce_or((lanes) ^ (value)) == 0)
#endif

#ifdef STREAMING
#define MODE __arm_streaming
#else
#define MODE
#endif

typedef int vector_fn(vector first, vector second) MODE;
int library_passes_vectors(vector_fn *function);

#ifdef LIBRARY

static vector_fn *volatile wanted;
static volatile long three = 3;
static int is_right;

static void pass_in_mode(void) MODE
{
    /* The conventions for SVE keep this one in a register too. */
    vector kept = EVERY_LANE(three);
    __asm__ volatile("" : : : "memory");
    int were_right = wanted(EVERY_LANE(1), EVERY_LANE(2));
    is_right = were_right && IS_EVERY_LANE(kept, three);
}

static void pass(void)
{
    pass_in_mode();
}

int library_passes_vectors(vector_fn *function)
{
    wanted = function;
    stock_call_on_unseen_thread(pass);
    return is_right;
}

#else

static int receive(vector first, vector second) MODE
{
    static volatile int index;
    volatile char on_unsafe_stack[16];
    on_unsafe_stack[index] = (char)(IS_EVERY_LANE(first, 1) && IS_EVERY_LANE(second, 2));
    return on_unsafe_stack[index];
}

int main(void)
{
    puts(library_passes_vectors(receive) ? "kept" : "lost");
    return 0;
}

#endif
