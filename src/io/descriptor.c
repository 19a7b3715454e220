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
    /* pthread_cancel() must not strike an ordinary thread here, where it holds the lock. */
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    int err = sf_result(close(fd));
    pthread_setcancelstate(cancel_state, NULL);
    /* Linux has released the number even when close(2) is interrupted. */
    return err == -EINTR ? 0 : err;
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

void sf_handle_unpin_locked(const struct sf_handle *handle)
{
    struct sf_descriptor *descriptor = handle->descriptor;
    if (--descriptor->pins == 0 && sf_unlikely(is_closing(descriptor))) {
        next_generation(descriptor, false);
        close_now(handle->fd);
    }
}

void sf_handle_unpin(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    sf_handle_unpin_locked(handle);
    sf_descriptor_unlock(handle->descriptor);
}

int sf_descriptor_adopt(int fd)
{
    struct sf_descriptor *descriptor = sf_descriptor_find(fd);
    if (descriptor) {
        sf_descriptor_lock(descriptor);
        next_generation(descriptor, false);
        sf_interest_drop_all(descriptor, fd);
        sf_descriptor_unlock(descriptor);
    }
    return fd;
}

int sfiber_forget(int fd)
{
    struct sf_descriptor *descriptor = sf_descriptor_find(fd);
    if (descriptor) {
        sf_descriptor_lock(descriptor);
        next_generation(descriptor, is_closing(descriptor));
        sf_interest_drop_all(descriptor, fd);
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

    /* Closed under the lock, or a call could start waiting after the others had been woken. */
    struct sf_descriptor *descriptor = handle.descriptor;
    sf_descriptor_lock(descriptor);
    if (sf_handle_is_stale(&handle)) {
        err = -EBADF;
    } else {
        next_generation(descriptor, descriptor->pins > 0);
        sf_interest_drop_all(descriptor, fd);
        if (descriptor->pins == 0)
            err = close_now(fd);
    }
    sf_descriptor_unlock(descriptor);
    return err;
}
