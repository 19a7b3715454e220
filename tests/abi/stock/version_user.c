/* A stock plugin that binds lazily to both versions of a hardened function. */
#include "stock.h"

int edition(void);
int old_edition(void);
__asm__(".symver old_edition, edition@FIRST");

int stock_compare_editions(int weight)
{
    OVERWRITE_X18();
    int old = old_edition();
    OVERWRITE_X18();
    return weight * old + edition();
}
