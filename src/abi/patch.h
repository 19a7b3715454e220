/* The changes that a shadow stack needs in loaded modules. Without one, none is made. */
#ifndef SF_ABI_PATCH_H
#define SF_ABI_PATCH_H

#include "abi/module.h"

/* Each of these three takes a hardened module whose RELRO is open. */

/* Sends its calls to stock code through its thunks. For the library itself `modules` is null. */
void sf_patch_calls_out(const struct sf_modules *modules, const struct sf_module *module);

/* Makes its constructors and destructors safe for the loader to call. */
void sf_patch_constructors(const struct sf_module *module);

/* Makes its landing pads, virtual functions and handlers safe for a stock C++ runtime to call. */
void sf_patch_cxx(const struct sf_modules *modules, const struct sf_module *module);

/*
 * Makes a stock module's calls by name into hardened ones safe. A lazy slot is bound here, to the
 * first of the `searched` first modules that has the name, if that one is hardened; or else to a
 * hardened library that the module needs, if no other has the name.
 */
void sf_patch_calls_in(const struct sf_modules *modules, const struct sf_module *module,
                       size_t searched);

/* Finds the unwinder's functions. It takes the loader's main lock, so not in sf_with_modules(). */
void sf_find_unwinder(void);

#endif
