/* The end of a number's owner: pins, closing and forgetting. */
#include "io/descriptor.h"

#include <unistd.h>

#include "io/interest.h"
#include "io/result.h"
#include "sfiber/io.h"

static unsigned generation_of(const struct sf_descriptor *descriptor)
{
    return atomic_load_explicit(&descriptor->generation, memory_order_relaxed);
}

static bool is_closing(const struct sf_descriptor *descriptor)
{
    return generation_of(descriptor) & 1;
}

/* Makes every handle stale. */
static void next_generation(struct sf_descriptor *descriptor, bool closing)
{
    unsigned next = (generation_of(descriptor) | 1) + 1 + closing;
    atomic_store_explicit(&descriptor->generation, next, memory_order_relaxed);
}

static int close_now(int fd)
{
    /* pthread_cancel() must not strike an ordinary thread here, half way through a close. */
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    int err = sf_result(close(fd));
    pthread_setcancelstate(cancel_state, NULL);
    /* Linux has released the number even when close(2) is interrupted. */
    return err == -EINTR ? 0 : err;
}

/*
 * close(2) gives the number away first and may block afterwards, so under the lock it would hold up
 * the next owner. A call that starts just before it could wait for ever, and so is roused.
 */
static int close_and_unlock(struct sf_descriptor *descriptor, int fd)
{
    struct sf_list evicted = SF_LIST_INIT(evicted);
    next_generation(descriptor, false);
    sf_interest_evict_all(descriptor, fd, &evicted);
    sf_descriptor_unlock(descriptor);

    int err = close_now(fd);

    sf_descriptor_lock(descriptor);
    sf_interest_fire_evicted(&evicted);
    sf_interest_rouse_all(descriptor);
    sf_descriptor_unlock(descriptor);
    return err;
}

static void disown(struct sf_descriptor *descriptor, int fd, bool closing)
{
    struct sf_list evicted = SF_LIST_INIT(evicted);
    next_generation(descriptor, closing);
    sf_interest_evict_all(descriptor, fd, &evicted);
    sf_interest_fire_evicted(&evicted);
}

int sf_handle_pin(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    bool stale = sf_handle_is_stale(handle);
    if (!stale)
        handle->descriptor->pins++;
    sf_descriptor_unlock(handle->descriptor);
    return stale ? -EBADF : 0;
}

void sf_handle_unpin_and_unlock(const struct sf_handle *handle)
{
    struct sf_descriptor *descriptor = handle->descriptor;
    if (--descriptor->pins == 0 && sf_unlikely(is_closing(descriptor)))
        close_and_unlock(descriptor, handle->fd);
    else
        sf_descriptor_unlock(descriptor);
}

void sf_handle_unpin(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    sf_handle_unpin_and_unlock(handle);
}

int sf_descriptor_adopt(int fd)
{
    struct sf_descriptor *descriptor = sf_descriptor_find(fd);
    if (descriptor) {
        sf_descriptor_lock(descriptor);
        disown(descriptor, fd, false);
        sf_descriptor_unlock(descriptor);
    }
    return fd;
}

int sfiber_forget(int fd)
{
    struct sf_descriptor *descriptor = sf_descriptor_find(fd);
    if (descriptor) {
        sf_descriptor_lock(descriptor);
        disown(descriptor, fd, is_closing(descriptor));
        sf_descriptor_unlock(descriptor);
    }
    return fd < 0 ? -EBADF : 0;
}

int sfiber_close(int fd)
{
    struct sf_handle handle;
    int err = sf_handle_take(&handle, fd);
    /* With no entry there is no waiter either. */
    if (err)
        return err == -ENOMEM ? close_now(fd) : err;

    struct sf_descriptor *descriptor = handle.descriptor;
    sf_descriptor_lock(descriptor);
    if (sf_handle_is_stale(&handle))
        err = -EBADF;
    else if (descriptor->pins)
        disown(descriptor, fd, true);
    else
        return close_and_unlock(descriptor, fd);
    sf_descriptor_unlock(descriptor);
    return err;
}
