/* A hardened library that dlopen loads. */
#include <stdio.h>

/* Too large for the loader's spare room, so a thread's first use of it calls malloc. */
__thread int late_counts[16384];

/* The calls of itself are through a pointer, so that none is inlined, and none is a call out. */
static int count_below(int depth)
{
    static int (*volatile next)(int) = count_below;
    return depth ? next(depth - 1) + 1 : ++late_counts[0];
}

int late_count_below(int depth)
{
    return count_below(depth);
}

int late_digits(int number)
{
    return snprintf(NULL, 0, "%d", number);
}
