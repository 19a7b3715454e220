/*
 * Calls to the program's functions, where the library has something to give up if one never
 * returns: after an exception, sfiber_unwind(), sfiber_destroy(), pthread_exit() or a thread's
 * cancellation. A `cleanup` attribute would need libgcc_s, and would miss some of those.
 */
#ifndef SF_FIBER_UNDO_H
#define SF_FIBER_UNDO_H

#include "fiber/control.h"

/* Never on a stack: it stays in its fiber's list if longjmp() leaves the call. */
struct sf_undo {
    struct sf_undo *outer;
    void (*run)(struct sf_undo *undo); /* It must not switch, and may free the record. */
};

/*
 * Returns `fn(arg)`. If that is left in another way, `undo->run` is called once. The end of a
 * thread that is not unwound, as on musl, is noticed only if sf_thread_get() has set the thread up.
 */
int sf_call_or_undo(int (*fn)(void *), void *arg, struct sf_undo *undo);

/* For a fiber whose frames are dropped: undoes its calls, the innermost first. */
void sf_undo_all(sfiber *fiber);

#endif
