/* A stock malloc, such as a program preloads. It overwrites x18. */
#ifndef TESTS_ABI_ALLOCATOR_H
#define TESTS_ABI_ALLOCATOR_H

/* How often it was called before libc had started, when it could not have read its options. */
int stock_early_allocations(void);

/* Makes its next call raise the signal. */
void stock_raise_in_malloc(int number);

#endif
