/* A limit on recursion, which a shallow call must pass and an endless one must reach. */
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

enum {
    LIMIT = 256 * 1024,
    SHALLOW = 10,
    ENDLESS = 1 << 30
};

static uintptr_t base;

__attribute__((noinline)) static bool is_too_deep(void)
{
#ifdef REMEDY
    char *top = __builtin___get_unsafe_stack_top();
    return base - (uintptr_t)__builtin_frame_address(0) > LIMIT ||
           top - (char *)__builtin___get_unsafe_stack_ptr() > LIMIT;
#else
    char here;
    return base - (uintptr_t)&here > LIMIT;
#endif
}

__attribute__((noinline)) static bool fits(int levels)
{
    if (is_too_deep())
        return false;
    volatile bool result = levels == 0 || fits(levels - 1);
    return result;
}

/* This fills the unsafe stack long before the machine stack. */
__attribute__((noinline)) static bool fits_with_arrays(int levels)
{
    char array[8192];
    bool result = !is_too_deep() && (levels == 0 || fits_with_arrays(levels - 1));
    __asm__ volatile("" : : "r"(array) : "memory");
    return result;
}

static const char *verdict(bool does_fit)
{
    return does_fit ? "fits" : "refused";
}

int main(void)
{
    base = (uintptr_t)__builtin_frame_address(0);
    printf("%s %s %s\n", verdict(fits(SHALLOW)), verdict(fits(ENDLESS)),
           verdict(fits_with_arrays(ENDLESS)));
    return 0;
}
