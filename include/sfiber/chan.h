/* Channels: queues of fixed-size items between tasks and threads. */
#ifndef SFIBER_CHAN_H
#define SFIBER_CHAN_H

#include <stddef.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>

SFIBER_BEGIN_DECLS

typedef struct sfiber_chan sfiber_chan;

/**
 * sfiber_chan_create - make a channel
 *
 * It buffers up to `capacity` items of `item_size` bytes. With capacity 0 it is a rendezvous: a
 * send waits for a receive. With item size 0 it only signals, and item pointers may be NULL. A
 * channel belongs to no runtime.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` is NULL.
 *   -ENOMEM  There is no memory for the buffer.
 */
SFIBER_API int sfiber_chan_create(sfiber_chan **out, size_t item_size, size_t capacity);

/**
 * sfiber_chan_send - copy an item into a channel
 *
 * Waiting senders are served in order. The item was sent if and only if the result is 0. An
 * ordinary thread may call this, and blocks.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EPIPE      The channel is closed.
 *   -ETIMEDOUT  The deadline passed.
 *   -ECANCELED  The caller is cancelled.
 *   -EINVAL     `ch` or `item` is NULL.
 */
SFIBER_API int sfiber_chan_send(sfiber_chan *ch, const void *item, sfiber_time deadline);

/**
 * sfiber_chan_recv - take the oldest item from a channel
 *
 * Waiting receivers are served in order. An item was taken if and only if the result is 0. An
 * ordinary thread may call this, and blocks.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EPIPE      The channel is closed and empty.
 *   -ETIMEDOUT  The deadline passed.
 *   -ECANCELED  The caller is cancelled.
 *   -EINVAL     `ch` or `item` is NULL.
 */
SFIBER_API int sfiber_chan_recv(sfiber_chan *ch, void *item, sfiber_time deadline);

/**
 * sfiber_chan_length - count the items in a channel's buffer
 *
 * Returns: The count, which another thread may change at once; 0 for NULL.
 */
SFIBER_API size_t sfiber_chan_length(sfiber_chan *ch);

/**
 * sfiber_chan_close - end sending on a channel
 *
 * Senders, waiting or not, fail with `-EPIPE`, and so do receivers once the buffer is empty. Any
 * thread may call this, more than once. NULL is ignored.
 */
SFIBER_API void sfiber_chan_close(sfiber_chan *ch);

/**
 * sfiber_chan_destroy - free a channel and the items in its buffer
 *
 * No other call on the channel may be in progress. If a waiter is found, the program stops with a
 * message. NULL is ignored.
 */
SFIBER_API void sfiber_chan_destroy(sfiber_chan *ch);

SFIBER_END_DECLS

#endif
