/*
 * One call at a time in each direction, so that a call that needs several system calls is atomic
 * against other tasks. The turn passes straight to the longest waiter, so none is overtaken.
 *
 * Every function needs the descriptor's lock. `writing` is the direction.
 */
#ifndef SF_IO_TURN_H
#define SF_IO_TURN_H

#include "io/table.h"
#include "sfiber/clock.h"

enum sf_turn_state {
    SF_TURN_FREE,
    SF_TURN_BRIEF, /* its holder is in system calls that do not block, and does not switch */
    SF_TURN_LONG,  /* its holder may wait */
};

/* A result of sf_turn_take(): the kernel keeps messages whole, so go ahead without the turn. */
#define SF_TURN_NEEDLESS 1

SF_COLD int sf_turn_contend(struct sf_handle handle, bool writing, sfiber_time deadline);
SF_COLD void sf_turn_pass_on(struct sf_descriptor *descriptor, bool writing);

/*
 * For a handle that is not stale. It may release the lock for a while, and wait; a brief holder is
 * waited for even after the deadline. Returns 0 with the turn brief, SF_TURN_NEEDLESS, -ETIMEDOUT,
 * -ECANCELED or -EBADF.
 */
SF_INLINE int sf_turn_take(const struct sf_handle *handle, bool writing, sfiber_time deadline)
{
    if (sf_unlikely(handle->descriptor->turns[writing] != SF_TURN_FREE))
        return sf_turn_contend(*handle, writing, deadline);
    handle->descriptor->turns[writing] = SF_TURN_BRIEF;
    return 0;
}

/* For the holder. These two do nothing through a stale handle, whose turn has ended already. */
SF_INLINE void sf_turn_keep(const struct sf_handle *handle, bool writing)
{
    if (!sf_handle_is_stale(handle))
        handle->descriptor->turns[writing] = SF_TURN_LONG;
}

SF_INLINE void sf_turn_end(const struct sf_handle *handle, bool writing)
{
    if (sf_unlikely(sf_handle_is_stale(handle)))
        return;
    handle->descriptor->turns[writing] = SF_TURN_FREE;
    if (sf_unlikely(handle->descriptor->contended))
        sf_turn_pass_on(handle->descriptor, writing);
}

/* For a change of owner: ends both turns, and evicts the waiters as sf_watches_evict() does. */
void sf_turn_evict_all(struct sf_descriptor *descriptor, struct sf_list *evicted);

#endif
