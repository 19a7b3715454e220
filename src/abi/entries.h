/* The entries that the plugin puts before functions, by which any stock code may call them. */
#ifndef SF_ABI_ENTRIES_H
#define SF_ABI_ENTRIES_H

#include "abi/module.h"
#include "arch/entry.h"

#if SF_SHADOW_STACK

/* `function` is the address of code. */
static inline bool sf_has_entry(uintptr_t function)
{
    const uint32_t *words = (const uint32_t *)function;
    return words[0] == (uint32_t)SF_ENTRY_SIGNATURE && words[1] == SF_ENTRY_SIGNATURE >> 32;
}

/* Of a function of `size` bytes, with any NOPs before the entry: 0 if it has none. */
size_t sf_entry_size(const void *code, size_t size);

/* Gives stubs to the constructors and destructors that have none. The module's RELRO is open. */
void sf_patch_constructors(const struct sf_module *module);

/* As one does that has a stock static library or assembly in it. */
bool sf_exports_function_without_entry(const struct sf_module *module);

#endif

/* Whether this hardened module has instrumented code that was compiled without the plugin. */
bool sf_missed_the_plugin(const struct sf_module *module);

#endif
