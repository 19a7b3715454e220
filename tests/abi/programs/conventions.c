/*
 * Calls of one convention, with as many arguments and live values as there are registers, across
 * the border between a program and a library. -DLIBRARY makes the library.
 */
#include <stdio.h>
#include <stdlib.h>

#include "../stock/stock.h"

#ifndef CONVENTION
#define CONVENTION preserve_most
#endif
#define UNUSUAL __attribute__((CONVENTION))

#define EACH(x)                                                                                    \
    x(1) x(2) x(3) x(4) x(5) x(6) x(7) x(8) x(9) x(10) x(11) x(12) x(13) x(14) x(15) x(16) x(17)   \
        x(18) x(19) x(20) x(21) x(22) x(23) x(24)
/* Clang miscompiles a preserve_all function for AArch64 that has to save every register. */
#ifdef FEW_ARGUMENTS
#define EACH_PASSED(x) x(1) x(2)
#else
#define EACH_PASSED EACH
#endif
#define PARAMETER(n) , long a##n
#define ARGUMENT(n) , n
#define CHECK_ARGUMENT(n) wrong += a##n != (n);
#define TAKE(n)                                                                                    \
    long whole##n = seed + (n);                                                                    \
    pair pair##n = {(double)seed, (double)(seed * (n))};
#define CHECK_KEPT(n) wrong += whole##n != seed + (n) || pair##n[1] != (double)(seed * (n));

typedef double pair __attribute__((vector_size(16)));
typedef UNUSUAL long unusual_fn(long wrong EACH_PASSED(PARAMETER));

static volatile long seed = 1000;

/* Returns how many arguments and live values were lost. */
static inline __attribute__((always_inline)) long call(unusual_fn *function)
{
    EACH(TAKE)
    long wrong = function(0 EACH_PASSED(ARGUMENT));
    EACH(CHECK_KEPT)
    return wrong;
}

/* It has a frame on each stack, and overwrites x18 if it may. */
static inline __attribute__((always_inline)) long answer(long wrong EACH_PASSED(PARAMETER))
{
    char text[32];
    (void)snprintf(text, sizeof(text), "%ld", wrong);
    EACH_PASSED(CHECK_ARGUMENT)
#ifndef SFIBER_HARDENED
    OVERWRITE_X18();
#endif
    return wrong + (text[0] != '0');
}

#define PASS(n) , a##n

unusual_fn in_library;
long library_calls(unusual_fn *function);
long library_calls_on_unseen_thread(unusual_fn *function);

#ifdef LIBRARY

UNUSUAL long in_library(long wrong EACH_PASSED(PARAMETER))
{
    return answer(wrong EACH_PASSED(PASS));
}

long library_calls(unusual_fn *function)
{
#ifndef SFIBER_HARDENED
    OVERWRITE_X18();
#endif
    return call(function);
}

static unusual_fn *volatile wanted;
static long result = -1;

static void call_wanted(void)
{
    result = call(wanted);
}

long library_calls_on_unseen_thread(unusual_fn *function)
{
    wanted = function;
    stock_call_on_unseen_thread(call_wanted);
    return result;
}

#else

UNUSUAL static long in_program(long wrong EACH_PASSED(PARAMETER))
{
    return answer(wrong EACH_PASSED(PASS));
}

static unusual_fn *volatile next = in_library;

UNUSUAL static long calling_out(long wrong)
{
    return next(wrong EACH_PASSED(ARGUMENT));
}

UNUSUAL static long passing_on(long wrong EACH_PASSED(PARAMETER))
{
    (void)answer(wrong EACH_PASSED(PASS));
    return calling_out(wrong);
}

int main(void)
{
    printf("by name %ld\n", call(in_library));
    printf("by pointer %ld\n", call(next));
    printf("back %ld\n", library_calls(in_program));
    printf("back and out %ld\n", library_calls(passing_on));
    printf("on another thread %ld\n", library_calls_on_unseen_thread(in_program));
    return 0;
}

#endif
