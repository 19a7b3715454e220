/*
 * The signal mask of a function of the program's. The pool's threads block signals, which are the
 * program's own threads' business. But posix_spawn() and system() hand the mask to the new process
 * and run no fork handler, so such a function has the mask of its caller. Only the signals of a
 * failed write are added: any other way to survive those changes their action, for every thread.
 */
#ifndef SF_BLOCKING_MASKS_H
#define SF_BLOCKING_MASKS_H

#include <signal.h>

#include "sfiber/base.h"

/* Before the first call. Returns 0 or -ENOMEM. */
int sf_masks_prepare(void);

/* On a thread of the pool: calls `fn(arg)` for a caller whose mask is `mask`. */
void *sf_call_with_mask(sfiber_fn *fn, void *arg, const sigset_t *mask);

#endif
