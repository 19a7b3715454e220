/* What cannot be made safe ends the program as it starts, with a message that names the cause. */
#ifndef SF_ABI_REFUSE_H
#define SF_ABI_REFUSE_H

#include "abi/module.h"

/*
 * The library must come before libc, or it interposes nothing. The first check needs no interposed
 * function to work, and finds a library that is linked too late; the second finds dlopen.
 */
void sf_check_interposition(void);
void sf_check_load_order(const struct sf_modules *modules);

/* Takes any module but the library, hardened or not. */
void sf_check_module(const struct sf_module *module);

#endif
