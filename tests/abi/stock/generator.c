/* Fibers' functions in a library that is not hardened. The program supplies sfiber. */
#include "generator.h"

#include <dlfcn.h>

#include "stock.h"

void *stock_count_by_stub(void *limit)
{
    for (uintptr_t number = 0; number < (uintptr_t)limit; number++) {
        OVERWRITE_X18();
        sfiber_suspend((void *)number);
    }
    return limit;
}

void *stock_count_by_function(void *limit)
{
    __typeof__(&sfiber_suspend) suspend = dlsym(RTLD_DEFAULT, "sfiber_suspend");
    for (uintptr_t number = 0; number < (uintptr_t)limit; number++) {
        OVERWRITE_X18();
        suspend((void *)number);
    }
    return limit;
}
