/* Stock C++ libraries call the virtual functions of classes that derive from theirs. */
#ifndef SF_ABI_VTABLES_H
#define SF_ABI_VTABLES_H

#include "abi/module.h"

/* Puts stubs in those slots of a hardened module's vtables. Its RELRO is open. */
void sf_patch_vtables(const struct sf_modules *modules, const struct sf_module *module);

/* A stock module's have hardened functions too: inherited ones, and copies of inline ones. */
void sf_patch_stock_vtables(const struct sf_modules *modules, const struct sf_module *module);

#endif
