#include "io/descriptor.h"

#include <pthread.h>
#include <unistd.h>

#include "blocking/hook_support.h"
#include "io/interest.h"
#include "io/result.h"
#include "io/turn.h"
#include "sfiber/io.h"

SF_THREAD_LOCAL unsigned sf_pins_here;

/* Makes every handle stale, and moves every waiter to `evicted`. */
static void end_owner(struct sf_descriptor *descriptor, int fd, bool closing,
                      struct sf_list *evicted)
{
    sf_poke(descriptor->generation, (sf_peek(descriptor->generation) | 1) + 1 + closing);
    sf_poke(descriptor->stale_uses, sf_peek(descriptor->pins) + sf_peek(descriptor->holds));
    descriptor->urgent = false;
    descriptor->kept_error = 0;
    sf_turn_evict_all(descriptor, evicted);
    sf_interest_evict_all(descriptor, fd, evicted);
}

/* Waits, without the lock, until there are none of these `uses`. A thread that has pins itself, as
 * a signal's handler may, could be waiting for its own. */
static void outlast(struct sf_descriptor *descriptor, const atomic_uint *uses)
{
    for (unsigned turn = 0; sf_peek(*uses) && !sf_pins_here;) {
        sf_descriptor_unlock(descriptor);
        while (sf_peek(*uses))
            sf_back_off(turn++);
        sf_descriptor_lock(descriptor);
    }
}

static void add_to(atomic_uint *count, int change)
{
    sf_poke(*count, sf_peek(*count) + (unsigned)change);
}

static int close_number(void *fd)
{
    int err = sf_result(close(*(int *)fd));
    /* Linux has released the number even when close(2) is interrupted. */
    return err == -EINTR ? 0 : err;
}

/* pthread_cancel() must not strike an ordinary thread half way through a close. */
static int run_uncancelled(sf_closer_fn *closer, void *arg)
{
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    int result = closer(arg);
    pthread_setcancelstate(cancel_state, NULL);
    return result;
}

/*
 * close(2) gives the number away first and may block afterwards, so under the lock it would hold up
 * the next owner. A call that starts just before it is roused if it waits, and otherwise outlasted:
 * a system call keeps its file open, and so a port bound.
 */
static int run_closer(struct sf_descriptor *descriptor, sf_closer_fn *closer, void *arg)
{
    descriptor->in_close = true;
    sf_descriptor_unlock(descriptor);

    int result = run_uncancelled(closer, arg);

    sf_descriptor_lock(descriptor);
    outlast(descriptor, &descriptor->pins);
    descriptor->in_close = false;
    sf_interest_rouse_all(descriptor);
    return result;
}

static int close_if_unused(struct sf_descriptor *descriptor, int fd)
{
    if (!sf_descriptor_is_closing(descriptor) || sf_peek(descriptor->pins) ||
        sf_peek(descriptor->holds))
        return 0;
    add_to(&descriptor->generation, 1);
    return run_closer(descriptor, close_number, &fd);
}

int sf_handle_end_stale_use(struct sf_handle handle)
{
    add_to(&handle.descriptor->stale_uses, -1);
    return close_if_unused(handle.descriptor, handle.fd);
}

int sf_handle_pin(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    bool stale = sf_handle_is_stale(handle);
    if (!stale)
        sf_handle_pin_locked(handle);
    sf_descriptor_unlock(handle->descriptor);
    return stale ? -EBADF : 0;
}

void sf_handle_unpin(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    sf_handle_unpin_and_unlock(handle);
}

int sf_handle_hold(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    bool stale = sf_handle_is_stale(handle);
    add_to(&handle->descriptor->holds, !stale);
    sf_descriptor_unlock(handle->descriptor);
    return stale ? -EBADF : 0;
}

static int release_locked(const struct sf_handle *handle)
{
    add_to(&handle->descriptor->holds, -1);
    return sf_handle_is_stale(handle) ? sf_handle_end_stale_use(*handle) : 0;
}

void sf_handle_release(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    release_locked(handle);
    sf_descriptor_unlock(handle->descriptor);
}

int sf_descriptor_adopt(int fd)
{
    struct sf_descriptor *descriptor = sf_descriptor_find(fd);
    if (descriptor) {
        struct sf_list evicted = SF_LIST_INIT(evicted);
        sf_descriptor_lock(descriptor);
        descriptor->in_close = false;
        end_owner(descriptor, fd, false, &evicted);
        sf_watches_fire_evicted(&evicted);
        sf_descriptor_unlock(descriptor);
    }
    return fd;
}

/* Other code gives the number away, so that cannot be left to the pool: its holds are outlasted
 * too, and a close that was left to it is done here. `closer` may be NULL. */
static int forget(struct sf_descriptor *descriptor, int fd, sf_closer_fn *closer, void *arg)
{
    struct sf_list evicted = SF_LIST_INIT(evicted);
    sf_descriptor_lock(descriptor);
    bool owes_close = sf_descriptor_is_closing(descriptor);
    end_owner(descriptor, fd, false, &evicted);
    outlast(descriptor, &descriptor->stale_uses);
    if (owes_close)
        run_closer(descriptor, close_number, &fd);
    int result = closer ? run_closer(descriptor, closer, arg) : 0;
    sf_watches_fire_evicted(&evicted);
    sf_descriptor_unlock(descriptor);
    return result;
}

int sfiber_forget(int fd)
{
    struct sf_descriptor *descriptor = sf_descriptor_find(fd);
    if (descriptor)
        forget(descriptor, fd, NULL, NULL);
    return fd < 0 ? -EBADF : 0;
}

int sfiber_hook_close_(int fd, sf_closer_fn *closer, void *arg)
{
    struct sf_descriptor *descriptor = sf_descriptor_find(fd);
    return descriptor ? forget(descriptor, fd, closer, arg) : closer(arg);
}

static struct sf_handle handle_of(int fd, uint64_t owner)
{
    return (struct sf_handle){sf_descriptor_at(fd), fd, (unsigned)(owner - 1)};
}

int sfiber_hook_pin_(int fd, uint64_t *owner)
{
    struct sf_handle handle;
    if (*owner) {
        handle = handle_of(fd, *owner);
    } else {
        int err = sf_handle_take(&handle, fd);
        if (err)
            return err;
        *owner = (uint64_t)handle.generation + 1;
    }
    return sf_handle_pin(&handle);
}

int sfiber_hook_unpin_(int fd, uint64_t owner)
{
    struct sf_handle handle = handle_of(fd, owner);
    sf_handle_unpin(&handle);
    return sf_handle_is_stale(&handle) ? -EBADF : 0;
}

static int close_locked(const struct sf_handle *handle)
{
    struct sf_descriptor *descriptor = handle->descriptor;
    struct sf_list evicted = SF_LIST_INIT(evicted);
    /* The hold keeps the last pin from doing the close, whose result is the caller's. */
    add_to(&descriptor->holds, 1);
    end_owner(descriptor, handle->fd, true, &evicted);
    outlast(descriptor, &descriptor->pins);
    int err = release_locked(handle);
    sf_watches_fire_evicted(&evicted);
    return err;
}

int sfiber_close(int fd)
{
    struct sf_handle handle;
    int err = sf_handle_take(&handle, fd);
    /* With no entry there is no waiter either. */
    if (err)
        return err == -ENOMEM ? run_uncancelled(close_number, &fd) : err;

    sf_descriptor_lock(handle.descriptor);
    err = sf_handle_is_stale(&handle) ? -EBADF : close_locked(&handle);
    sf_descriptor_unlock(handle.descriptor);
    return err;
}
