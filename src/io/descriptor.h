/*
 * What the process knows about each descriptor number, shared by all workers and runtimes.
 *
 * A number is reused as soon as it is closed, so a call works through a handle, which names one
 * owner of the number, and pins that handle round each system call.
 */
#ifndef SF_IO_DESCRIPTOR_H
#define SF_IO_DESCRIPTOR_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "base/compiler.h"

struct sf_interest;

/* Never freed or moved. The atomics are written under the lock, and may be read without it. */
struct sf_descriptor {
    pthread_mutex_t lock;          /* guards the rest, the interests and their watches */
    struct sf_interest *interests; /* one for each worker that has waited on it */
    atomic_uint generation;        /* changes with the owner; odd while a close waits for pins */
    unsigned pins;                 /* system calls under way */
    atomic_bool watched;           /* `interests` is not NULL */
};

struct sf_handle {
    struct sf_descriptor *descriptor;
    int fd;
    unsigned generation;
};

/* The entry of a number that has had a handle, or else NULL. */
struct sf_descriptor *sf_descriptor_find(int fd);

/* Numbers from this one up have never had a handle. */
int sf_descriptor_bound(void);

/* For a descriptor that the library has just made: drops what an earlier owner of the number left
 * behind by closing it with close(2). Returns `fd`, which may be a negative errno value. */
int sf_descriptor_adopt(int fd);

/* Names the present owner of `fd`. Returns 0, -EBADF or -ENOMEM. */
int sf_handle_take(struct sf_handle *handle, int fd);

/* Keeps the number from being closed, and so reused. Returns 0, or -EBADF if it is too late. */
int sf_handle_pin(const struct sf_handle *handle);
void sf_handle_unpin(const struct sf_handle *handle);
void sf_handle_unpin_and_unlock(const struct sf_handle *handle);

static inline bool sf_handle_is_stale(const struct sf_handle *handle)
{
    return handle->generation !=
           atomic_load_explicit(&handle->descriptor->generation, memory_order_relaxed);
}

static inline void sf_descriptor_lock(struct sf_descriptor *descriptor)
{
    pthread_mutex_lock(&descriptor->lock);
}

static inline void sf_descriptor_unlock(struct sf_descriptor *descriptor)
{
    pthread_mutex_unlock(&descriptor->lock);
}

#endif
