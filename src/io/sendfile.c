#include <fcntl.h>
#include <stdlib.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "io/await.h"
#include "io/result.h"
#include "io/socket.h"
#include "sfiber/blocking.h"
#include "sfiber/io.h"

/* One turn on the pool, which bounds how late a cancellation or a close is noticed. */
#define TURN_MAX (4 * 1024 * 1024)
#define COPY_BUFFER_SIZE (64 * 1024)

struct shipment {
    struct sf_handle out, in;
    off_t position;   /* in the file, of the next byte */
    size_t remaining; /* 0 once the file has ended, too */
    int error;        /* what stopped the last turn on the pool */
};

static void advance(struct shipment *shipment, size_t bytes)
{
    shipment->position += (off_t)bytes;
    shipment->remaining = bytes ? shipment->remaining - bytes : 0;
}

/* Anything else could hold a pool thread for as long as its reader likes. */
static bool is_nonblocking_socket(const struct sf_handle *handle)
{
    return sf_socket_option(handle->fd, SO_TYPE) == SOCK_STREAM &&
           (fcntl(handle->fd, F_GETFL) & O_NONBLOCK);
}

static int send_turn(struct shipment *shipment)
{
    for (size_t turn = 0; shipment->remaining && turn < TURN_MAX;) {
        off_t position = shipment->position;
        size_t len = sf_clamp(shipment->remaining, 0, TURN_MAX);
        ssize_t sent = sf_size_result(sendfile(shipment->out.fd, shipment->in.fd, &position, len));
        if (sent < 0)
            return (int)sent;
        advance(shipment, (size_t)sent);
        turn += (size_t)sent;
    }
    return 0;
}

/* SIGPIPE is blocked on the pool. */
static void *send_on_pool(void *arg)
{
    struct shipment *shipment = arg;
    shipment->error = sf_handle_pin(&shipment->out);
    if (shipment->error)
        return NULL;
    shipment->error = sf_handle_pin(&shipment->in);
    if (!shipment->error) {
        shipment->error = send_turn(shipment);
        sf_handle_unpin(&shipment->in);
    }
    sf_handle_unpin(&shipment->out);
    return NULL;
}

static int send_directly(struct shipment *shipment, sfiber_time deadline)
{
    int err = 0;
    while (!err && shipment->remaining) {
        err = sfiber_call_blocking(send_on_pool, shipment, NULL, NULL, deadline);
        if (!err)
            err = shipment->error;
        if (err != -EAGAIN || shipment->error != -EAGAIN)
            continue;
        /* Room may have come while this task was parked, and its edge is then gone. */
        shipment->error = 0;
        int ready = sf_handle_check(&shipment->out, POLLOUT);
        if (ready < 0)
            return ready;
        err = ready & (POLLOUT | POLLHUP) ? 0 : sf_await_change(&shipment->out, POLLOUT, deadline);
    }
    return err;
}

static int send_by_copying(struct shipment *shipment, sfiber_time deadline)
{
    char *buffer = malloc(COPY_BUFFER_SIZE);
    if (!buffer)
        return -ENOMEM;
    ssize_t moved;
    do {
        struct sf_transfer in = {.positioned = true, .offset = shipment->position};
        struct sf_transfer out = {.writing = true};
        struct iovec piece = {buffer, sf_clamp(shipment->remaining, 0, COPY_BUFFER_SIZE)};
        moved = sf_transfer_run(&in, &shipment->in, &piece, 1, deadline);
        if (moved > 0) {
            piece.iov_len = (size_t)moved;
            moved = sf_transfer_run(&out, &shipment->out, &piece, 1, deadline);
        }
        if (moved >= 0)
            advance(shipment, (size_t)moved);
        if (out.buffers.remaining)
            break;
    } while (moved >= 0 && shipment->remaining);
    free(buffer);
    return moved < 0 ? (int)moved : 0;
}

/* As lseek(2), but never on the number's next owner. */
static off_t seek(const struct sf_handle *handle, off_t offset, int whence)
{
    int err = sf_handle_pin(handle);
    if (err)
        return err;
    off_t position = sf_size_result(lseek(handle->fd, offset, whence));
    sf_handle_unpin(handle);
    return position;
}

ssize_t sfiber_sendfile(int out_fd, int in_fd, off_t *offset, size_t len, sfiber_time deadline)
{
    if (offset && *offset < 0)
        return -EINVAL;
    struct shipment shipment = {.remaining = len};
    int err = sf_handle_take(&shipment.out, out_fd);
    if (!err)
        err = sf_handle_begin(&shipment.in, in_fd);
    if (err)
        return err;
    off_t start = seek(&shipment.in, 0, SEEK_CUR);
    if (start < 0)
        return start;
    if (offset)
        start = *offset;
    shipment.position = start;

    /* -EINVAL is also how the kernel refuses a kind of file. */
    err = is_nonblocking_socket(&shipment.out) ? send_directly(&shipment, deadline) : -EINVAL;
    if (err == -EINVAL)
        err = send_by_copying(&shipment, deadline);

    if (offset)
        *offset = shipment.position;
    else
        seek(&shipment.in, shipment.position, SEEK_SET);
    return shipment.position > start ? shipment.position - start : err;
}
