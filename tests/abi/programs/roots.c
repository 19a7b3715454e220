/* The search of a conservative collector for roots, one of which is in an array. */
#include <stdint.h>
#include <stdio.h>

enum {
    OBJECTS = 2
};

static char heap[OBJECTS], is_marked[OBJECTS];
static void *base;

static void mark_between(const uintptr_t *low, const uintptr_t *high)
{
    for (const uintptr_t *word = low; word < high; word++) {
        uintptr_t index = *word - (uintptr_t)heap;
        if (index < OBJECTS)
            is_marked[index] = 1;
    }
}

__attribute__((noinline)) static void mark(void)
{
    mark_between(__builtin_frame_address(0), base);
#ifdef REMEDY
    mark_between(__builtin___get_unsafe_stack_ptr(), __builtin___get_unsafe_stack_top());
#endif
}

__attribute__((noinline)) static void allocate(char **slot)
{
    *slot = &heap[1];
}

__attribute__((noinline)) static void work(void)
{
    char *roots[4];
    __asm__ volatile("" : : "r"(roots) : "memory");
    allocate(&roots[2]);
    mark();
    __asm__ volatile("" : : "r"(roots) : "memory");
}

int main(void)
{
    base = __builtin_frame_address(0);
    work();
    puts(is_marked[1] ? "kept" : "freed");
    return 0;
}
