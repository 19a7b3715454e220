/* The signal handlers that are running on this thread, which jumps.c sees some leave. */
#ifndef SF_HOOKS_HANDLERS_H
#define SF_HOOKS_HANDLERS_H

#include "hooks/task.h"

/* For each of the outermost, an address just above its frames. */
#define SF_HANDLERS_TRACKED 16
SF_HIDDEN extern SF_THREAD_LOCAL uintptr_t sf_handler_tops[SF_HANDLERS_TRACKED];

/* Counts one more handler. */
SF_INLINE void sf_handler_begin(uintptr_t top)
{
    sf_hold_begin(SF_HOLD_SIGNAL_HANDLER);
    unsigned depth = sf_handlers_running++;
    /* Counted first, so that a handler that interrupts this takes the next place. */
    atomic_signal_fence(memory_order_seq_cst);
    if (depth < SF_HANDLERS_TRACKED)
        sf_handler_tops[depth] = top;
}

/* Either count may be 0, if a jump left the handler and another came back into it. */
SF_INLINE void sf_handler_end(void)
{
    volatile struct sf_hooked_task *task = sf_hooked_task();
    if (sf_handlers_running)
        sf_handlers_running--;
    if (task && sf_hold_counts(task)->of[SF_HOLD_SIGNAL_HANDLER])
        sf_hold_end(task, SF_HOLD_SIGNAL_HANDLER);
}

#endif
