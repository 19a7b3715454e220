#ifndef TESTS_ABI_GENERATOR_H
#define TESTS_ABI_GENERATOR_H

#include <sfiber.h>

/* Each suspends with every number below its argument, and then returns that. */
sfiber_fn stock_count_by_stub;
sfiber_fn stock_count_by_function;

#endif
