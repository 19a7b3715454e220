/* The table of descriptors: chunks that double in size, so that no entry ever moves. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "base/order.h"
#include "io/descriptor.h"
#include "io/interest.h"
#include "io/stream.h"

#define FIRST_CHUNK_BITS 10
#define FIRST_CHUNK_SIZE (1U << FIRST_CHUNK_BITS)

/* Zero is an unlocked mutex in glibc, so untouched entries cost no memory. */
static struct sf_descriptor first_chunk[FIRST_CHUNK_SIZE];

/* Chunk i > 0 holds the numbers whose highest bit is FIRST_CHUNK_BITS + i - 1. */
static struct sf_descriptor *chunks[32 - FIRST_CHUNK_BITS] = {first_chunk};

/* Stored with release once the chunks below it exist, and loaded with acquire. */
static atomic_int bound;
static pthread_mutex_t growth_lock = PTHREAD_MUTEX_INITIALIZER;

static unsigned chunk_of(unsigned fd)
{
    return fd < FIRST_CHUNK_SIZE ? 0 : 32 - FIRST_CHUNK_BITS - (unsigned)__builtin_clz(fd);
}

/* For every chunk but the first, its size too. */
static unsigned first_number_in(unsigned chunk)
{
    return chunk ? FIRST_CHUNK_SIZE << (chunk - 1) : 0;
}

static struct sf_descriptor *entry(int fd)
{
    unsigned chunk = chunk_of((unsigned)fd);
    return &chunks[chunk][(unsigned)fd - first_number_in(chunk)];
}

int sf_descriptor_bound(void)
{
    int end = atomic_load_explicit(&bound, memory_order_acquire);
    sf_order_acquire(&bound);
    return end;
}

struct sf_descriptor *sf_descriptor_find(int fd)
{
    return fd >= 0 && fd < sf_descriptor_bound() ? entry(fd) : NULL;
}

/* The pollers, the waiting tasks and the pins are the parent's. */
static void reset_table_in_child(void)
{
    pthread_mutex_init(&growth_lock, NULL);
    sf_stream_after_fork();
    for (int fd = 0, end = sf_descriptor_bound(); fd < end; fd++) {
        struct sf_descriptor *descriptor = entry(fd);
        /* If it is locked, a thread that is gone may have left the list half changed. */
        if (pthread_mutex_trylock(&descriptor->lock) == 0) {
            sf_interest_free_all(descriptor);
            sf_descriptor_unlock(descriptor);
        }
        *descriptor = (struct sf_descriptor){.lock = PTHREAD_MUTEX_INITIALIZER};
    }
}

static int grow_locked(int fd)
{
    static bool handles_fork;
    if (!handles_fork && pthread_atfork(NULL, NULL, reset_table_in_child))
        return -ENOMEM;
    handles_fork = true;

    for (unsigned chunk = 1; chunk <= chunk_of((unsigned)fd); chunk++) {
        if (!chunks[chunk])
            chunks[chunk] = calloc(first_number_in(chunk), sizeof(struct sf_descriptor));
        if (!chunks[chunk])
            return -ENOMEM;
    }
    sf_order_release(&bound);
    if (fd >= sf_descriptor_bound())
        atomic_store_explicit(&bound, fd + 1, memory_order_release);
    return 0;
}

static SF_COLD int grow(int fd)
{
    /* A wild number must not claim memory. */
    if (fcntl(fd, F_GETFD) < 0)
        return -EBADF;
    pthread_mutex_lock(&growth_lock);
    int err = grow_locked(fd);
    pthread_mutex_unlock(&growth_lock);
    return err;
}

int sf_handle_take(struct sf_handle *handle, int fd)
{
    if (sf_unlikely(fd < 0 || fd >= sf_descriptor_bound())) {
        int err = grow(fd);
        if (err)
            return err;
    }
    struct sf_descriptor *descriptor = entry(fd);
    unsigned generation = atomic_load_explicit(&descriptor->generation, memory_order_relaxed);
    *handle = (struct sf_handle){.descriptor = descriptor, .fd = fd, .generation = generation};
    return generation & 1 ? -EBADF : 0;
}
