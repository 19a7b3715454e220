#include "io/reset.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "io/descriptor.h"
#include "io/kernel.h"

static bool reports(int fd, int events)
{
    int ready = sf_ready_events(fd, 0);
    return ready > 0 && (ready & events) == events;
}

/* The number may be closed behind our back, and its next owner must not get the error. */
static uint32_t socket_identity(int fd)
{
    struct sf_file_status status;
    return sf_file_status(fd, &status) ? 0 : (uint32_t)status.inode;
}

bool sf_reset_is_next(const struct sf_handle *handle, bool writing)
{
    /* POLLERR alone may be a notice in the error queue. A read gets what is queued first. */
    int queued;
    return reports(handle->fd, POLLERR | POLLHUP) &&
           (writing || (ioctl(handle->fd, FIONREAD, &queued) == 0 && queued == 0));
}

void sf_reset_keep(const struct sf_handle *handle, int err)
{
    if (err == -EAGAIN || err == -EPIPE || err == -EFAULT || !reports(handle->fd, POLLHUP))
        return;
    uint32_t identity = socket_identity(handle->fd);
    sf_descriptor_lock(handle->descriptor);
    handle->descriptor->kept_error = (int16_t)err;
    handle->descriptor->kept_for = identity;
    sf_descriptor_unlock(handle->descriptor);
}

ssize_t sf_reset_recall(const struct sf_handle *handle, ssize_t result)
{
    sf_descriptor_lock(handle->descriptor);
    int err = handle->descriptor->kept_error;
    uint32_t identity = handle->descriptor->kept_for;
    handle->descriptor->kept_error = 0;
    sf_descriptor_unlock(handle->descriptor);
    return err && identity == socket_identity(handle->fd) ? err : result;
}

int sf_reset_after_waiting(const struct sf_handle *handle)
{
    if (sf_handle_pin(handle))
        return -EPIPE;
    int pending = sf_socket_option(handle->fd, SO_ERROR);
    sf_handle_unpin(handle);
    return pending > 0 ? -pending : -EPIPE;
}
