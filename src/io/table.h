/*
 * What the process knows about each descriptor number, shared by all workers and runtimes.
 *
 * A number is reused as soon as it is closed, so a call works through a handle, which names one
 * owner of the number. The other modules of this folder, from the bottom up:
 *
 *     interest    a worker's poller, and the waits that its events wake
 *     turn        one call at a time in each direction
 *     descriptor  pins round system calls, and closing
 *     watch       a descriptor as one reason of a wait
 *     await       a call's wait for its one descriptor
 *     socket, stream, file   one attempt at a transfer, for each kind
 *     move        the loop under every read and write
 */
#ifndef SF_IO_TABLE_H
#define SF_IO_TABLE_H

#include <errno.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "base/list.h"
#include "sched/lock.h"

/* One worker's interest in one descriptor: see interest.h. */
struct sf_interest {
    struct sf_poller *poller;       /* NULL in a vacant one, which is all zero but for `next` */
    struct sfiber_task *drained_by; /* whose read left nothing behind, if no input has come since */
    struct sf_wait *reader;   /* of a task that relies on that; whoever wakes it clears this */
    struct sf_list watches;   /* the other waits of this worker's tasks */
    bool in_poller;           /* as far as we know: close(2) takes it out silently */
    bool classified;          /* the next two fields were found out for this descriptor */
    bool short_read_drains;   /* a read that falls short has taken all there was */
    bool heeds_low_water;     /* SO_RCVLOWAT can keep input from making an event */
    bool saw_shutdown;        /* an event had POLLRDHUP */
    uint8_t unheard;          /* events since the worker last read or waited */
    struct sf_interest *next; /* another worker's, from malloc() */
    void *runtime;            /* whose end drops it */
};

/*
 * Never freed or moved. The atomics are written under the lock, and may be read without it. A
 * request on a connection that has one worker touches only the first cache line.
 */
struct sf_descriptor {
    _Alignas(64) struct sf_lock lock; /* guards the rest, the interests and their watches */
    atomic_uint generation;           /* changes with the owner; odd while a close waits */
    atomic_uint pins;                 /* system calls under way that do not block */
    uint8_t turns[2];                 /* an sf_turn_state for reading, and one for writing */
    bool contended;                   /* `queues` are set up */
    bool urgent;                      /* urgent data was taken, so a read may stop at its mark */
    struct sf_interest interest;      /* the first */

    struct sf_list queues[2]; /* the watches of those who wait for a turn */
    atomic_uint holds;        /* like pins, for what may take long */
    atomic_uint stale_uses;   /* those of the pins and holds that were taken for earlier owners */
    uint32_t kept_for;        /* the inode of the socket that had the next error */
    int16_t kept_error;       /* see reset.h */
    atomic_bool watched;      /* it has an interest */
    bool in_close;            /* a thread is in close(2) on it */
};

/* Cold functions take it by value, so that a hot caller can keep it in registers. */
struct sf_handle {
    struct sf_descriptor *descriptor;
    int fd;
    unsigned generation;
};

/* Chunks that double in size, so that no entry ever moves. */
#define SF_FIRST_CHUNK_BITS 10
#define SF_FIRST_CHUNK_SIZE (1U << SF_FIRST_CHUNK_BITS)

struct sf_descriptor_table {
    /* Stored with release once the chunks below it exist, and loaded with acquire. */
    atomic_int bound;
    /* Chunk i > 0 holds the numbers whose highest bit is SF_FIRST_CHUNK_BITS + i - 1. */
    struct sf_descriptor *chunks[32 - SF_FIRST_CHUNK_BITS];
};

SF_HIDDEN extern struct sf_descriptor_table sf_descriptors;

/* Makes an entry for `fd`. Returns 0, -EBADF or -ENOMEM. */
SF_COLD int sf_descriptors_grow(int fd);

/* Numbers from this one up have never had a handle. */
SF_INLINE int sf_descriptor_bound(void)
{
    int end = atomic_load_explicit(&sf_descriptors.bound, memory_order_acquire);
    sf_order_acquire(&sf_descriptors.bound);
    return end;
}

SF_INLINE unsigned sf_chunk_of(unsigned fd)
{
    return fd < SF_FIRST_CHUNK_SIZE ? 0 : 32 - SF_FIRST_CHUNK_BITS - (unsigned)__builtin_clz(fd);
}

/* For every chunk but the first, its size too. */
SF_INLINE unsigned sf_chunk_start(unsigned chunk)
{
    return chunk ? SF_FIRST_CHUNK_SIZE << (chunk - 1) : 0;
}

/* The entry of a number that the calling thread knows to be below the bound. */
SF_INLINE struct sf_descriptor *sf_descriptor_at(int fd)
{
    unsigned chunk = sf_chunk_of((unsigned)fd);
    return &sf_descriptors.chunks[chunk][(unsigned)fd - sf_chunk_start(chunk)];
}

/* The entry of a number that has had a handle, or else NULL. */
SF_INLINE struct sf_descriptor *sf_descriptor_find(int fd)
{
    return fd >= 0 && fd < sf_descriptor_bound() ? sf_descriptor_at(fd) : NULL;
}

SF_INLINE bool sf_descriptor_is_closing(const struct sf_descriptor *descriptor)
{
    return sf_peek(descriptor->generation) & 1;
}

SF_INLINE void sf_descriptor_lock(struct sf_descriptor *descriptor)
{
    sf_lock_acquire(&descriptor->lock);
}

SF_INLINE void sf_descriptor_unlock(struct sf_descriptor *descriptor)
{
    sf_lock_release(&descriptor->lock);
}

/* Names the present owner of `fd`. Returns 0, -EBADF or -ENOMEM. */
SF_INLINE int sf_handle_take(struct sf_handle *handle, int fd)
{
    if (sf_unlikely(fd < 0 || fd >= sf_descriptor_bound())) {
        int err = sf_descriptors_grow(fd);
        if (err)
            return err;
    }
    struct sf_descriptor *descriptor = sf_descriptor_at(fd);
    unsigned generation = sf_peek(descriptor->generation);
    *handle = (struct sf_handle){.descriptor = descriptor, .fd = fd, .generation = generation};
    return generation & 1 ? -EBADF : 0;
}

SF_INLINE bool sf_handle_is_stale(const struct sf_handle *handle)
{
    return handle->generation != sf_peek(handle->descriptor->generation);
}

#endif
