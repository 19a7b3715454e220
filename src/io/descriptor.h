/* The life of a number's owner: it is pinned round each system call, and ends with a close. */
#ifndef SF_IO_DESCRIPTOR_H
#define SF_IO_DESCRIPTOR_H

#include "io/table.h"

/* For a descriptor that the library has just made: drops what an earlier owner of the number left
 * behind by closing it with close(2). Returns `fd`, which may be a negative errno value. */
int sf_descriptor_adopt(int fd);

/*
 * A pin keeps the number from being closed, and so reused, during system calls that do not block.
 * sfiber_close() and sfiber_forget() wait for it, so no task may switch meanwhile. Returns 0, or
 * -EBADF if it is too late.
 */
int sf_handle_pin(const struct sf_handle *handle);
void sf_handle_unpin(const struct sf_handle *handle);

/* The same for a thread of the pool. sfiber_close() leaves its close to the last of these. */
int sf_handle_hold(const struct sf_handle *handle);
void sf_handle_release(const struct sf_handle *handle);

/* The pins of the calling thread. */
SF_HIDDEN extern SF_THREAD_LOCAL unsigned sf_pins_here;

/* Follows, under the lock, the end of a pin or hold that has outlived its owner. If a close waits
 * for nothing else, it does that close and returns its result. */
SF_COLD int sf_handle_end_stale_use(struct sf_handle handle);

/* For a locked descriptor, and a handle that is not stale. */
SF_INLINE void sf_handle_pin_locked(const struct sf_handle *handle)
{
    sf_poke(handle->descriptor->pins, sf_peek(handle->descriptor->pins) + 1);
    sf_pins_here++;
}

SF_INLINE void sf_handle_unpin_and_unlock(const struct sf_handle *handle)
{
    struct sf_descriptor *descriptor = handle->descriptor;
    sf_poke(descriptor->pins, sf_peek(descriptor->pins) - 1);
    sf_pins_here--;
    if (sf_unlikely(sf_handle_is_stale(handle)))
        sf_handle_end_stale_use(*handle);
    sf_descriptor_unlock(descriptor);
}

#endif
