/* Names a function from the symbols in its module's file, which has the static ones too. */
#ifndef SF_ABI_SYMBOLS_H
#define SF_ABI_SYMBOLS_H

#include <stdbool.h>
#include <stdint.h>

#include "base/text.h"

/*
 * Adds the name of the function that has `address`, as the file at `path` counts addresses. False
 * if the file cannot be read, or was stripped of that symbol. Safe in a signal handler.
 */
bool sf_text_add_function_name(struct sf_text *text, const char *path, uintptr_t address);

#endif
