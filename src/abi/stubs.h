/*
 * Stubs: addresses that stand for "take this route with this datum". They are a fixed array of
 * code with a read-only table beside it, so no code is made at run time. None is ever freed.
 */
#ifndef SF_ABI_STUBS_H
#define SF_ABI_STUBS_H

#include "abi/abi.h"

/* The same pair always gives the same stub. Safe in a signal handler. */
uintptr_t sf_stub(sfiber_any_fn *route, uintptr_t datum);

/* The datum, if `address` is a stub for `route`; otherwise `address`. */
uintptr_t sf_stub_undo(sfiber_any_fn *route, uintptr_t address);

static inline uintptr_t sf_callback(uintptr_t function)
{
    return (uintptr_t)sfiber_callback((sfiber_any_fn *)function);
}

#endif
