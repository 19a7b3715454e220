#include "sfiber/stock.h"

long stock_plus_one(long number)
{
    return number + 1;
}

long stock_count_with(long (*step)(long), long count)
{
    long number = 0;
    while (number < count)
        number = step(number);
    return number;
}
