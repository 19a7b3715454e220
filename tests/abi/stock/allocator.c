#include "allocator.h"

#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "stock.h"

void *__libc_malloc(size_t size);

static int early;
static int to_raise;

void *malloc(size_t size)
{
    early += !environ;
    int number = to_raise;
    to_raise = 0;
    OVERWRITE_X18();
    if (number)
        (void)raise(number);
    return __libc_malloc(size);
}

int stock_early_allocations(void)
{
    return early;
}

void stock_raise_in_malloc(int number)
{
    to_raise = number;
}
