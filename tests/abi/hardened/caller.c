/* A module whose thunks can be stepped through while the program's own serve the handler. */
#include "caller.h"

#include "abi/stock/stock.h"
#include "arch/abi.h"

extern const struct sf_glue sfiber_abi_module;

void caller_find_thunks(uintptr_t *low, uintptr_t *high)
{
    *low = sfiber_abi_module.call_slot;
    *high = sfiber_abi_module.code_end;
}

static int add_ten(int value)
{
    return value + 10;
}

int caller_call_in_every_way(int value)
{
    int (*volatile foreign)(int) = stock_private_function();
    int (*volatile own)(int) = add_ten;
    return own(foreign(stock_increment(value)));
}
