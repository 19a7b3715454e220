/* A private copy of a caller's buffers, from which a transfer drops what it has done. */
#ifndef SF_HOOKS_VECTOR_H
#define SF_HOOKS_VECTOR_H

#include <limits.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>

#include "io/buffers.h"

/* -1 if the kernel would refuse them. */
static inline ssize_t sf_size_of_buffers(const struct iovec *iov, size_t count)
{
    struct sf_buffers buffers;
    return sf_buffers_init(&buffers, iov, count) ? -1 : (ssize_t)buffers.remaining;
}

struct sf_vector {
    struct iovec *rest; /* its first buffer is not empty */
    size_t count;
    struct iovec *heap;
    struct iovec few[4];
};

static inline void sf_vector_drop(struct sf_vector *vector, size_t bytes)
{
    for (; vector->count && bytes >= vector->rest->iov_len; vector->count--, vector->rest++)
        bytes -= vector->rest->iov_len;
    if (vector->count)
        *vector->rest =
            (struct iovec){(char *)vector->rest->iov_base + bytes, vector->rest->iov_len - bytes};
}

/* Returns false if there is no memory. Otherwise the caller frees `heap`. */
static inline bool sf_vector_copy(struct sf_vector *vector, const struct iovec *iov, size_t count)
{
    bool fits = count <= sizeof vector->few / sizeof *iov;
    vector->heap = fits ? NULL : malloc(count * sizeof *iov);
    vector->rest = fits ? vector->few : vector->heap;
    vector->count = count;
    if (!vector->rest)
        return false;
    memcpy(vector->rest, iov, count * sizeof *iov);
    sf_vector_drop(vector, 0);
    return true;
}

#endif
