/* A stock plugin that brings a hardened library with it, and binds to that lazily. */
#include "stock.h"

int late_digits(int number);

int stock_count_digits(int number)
{
    OVERWRITE_X18();
    return late_digits(number);
}
