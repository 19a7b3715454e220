#include "transport.h"

#include "../io/timeout.h"

/* A waiting read holds its buffer, so that is small except while the peer sends in bulk. */
#define SMALL_READ 2048U
#define BULK_READ (64 * 1024U)
#define BULK_PAUSE_MS 100

/* A peer that provokes replies and takes none is not listened to beyond this. */
#define MOST_UNSENT_REPLIES (128 * 1024U)

/* Another task may add replies for as long as the peer likes, so past this the clock decides. */
#define MOST_LATE_SENDS 16

static const char *describe_socket_error(int error)
{
    return error == SF_PEER_IS_DEAD ? "the peer stopped answering" : NULL;
}

static ssize_t write_socket(int fd, const char *data, size_t size, sfiber_time deadline)
{
    ssize_t sent = sfiber_write(fd, data, size, deadline);
    return sent == -ETIMEDOUT ? sf_explain_timeout(fd, deadline) : sent;
}

static bool has_output(const sfiber_tls *tls)
{
    return tls->sending || tls->leaving.size || tls->outgoing.size;
}

static int send_some(sfiber_tls *tls, sfiber_time deadline)
{
    if (!tls->leaving.size) {
        tls->leaving = tls->outgoing;
        tls->outgoing = (struct sf_bytes){0};
    }
    const char *data = sf_bytes_front(&tls->leaving);
    size_t size = tls->leaving.size;
    tls->sending = true;
    sfiber_mutex_unlock(tls->lock);
    ssize_t sent = write_socket(tls->fd, data, size, deadline);
    /* POLLOUT needs a third of the socket's buffer free, but a slow peer may have made room. */
    if (sent == -ETIMEDOUT && deadline != SFIBER_NOW)
        sent = write_socket(tls->fd, data, size, SFIBER_NOW);
    sfiber_mutex_lock_shielded(tls->lock);
    tls->sending = false;
    sfiber_cond_broadcast(tls->moved);

    if (sent >= 0)
        sf_bytes_drop(&tls->leaving, (size_t)sent);
    if (sent >= 0 || sf_tls_is_stop(sent))
        return sent < 0 ? (int)sent : 0;
    tls->output_end = (int)sent;
    sf_bytes_clear(&tls->leaving);
    sf_bytes_clear(&tls->outgoing);
    /* What the peer sent before it left can still be read, and may say why it did. */
    if (sent != -EPIPE && sent != -ECONNRESET)
        sf_tls_note_failure(tls, (int)sent, describe_socket_error((int)sent));
    return 0;
}

int sf_tls_flush(sfiber_tls *tls, sfiber_time deadline)
{
    int err = 0;
    for (unsigned sends = 0; !err && has_output(tls); sends++) {
        if (sends > MOST_LATE_SENDS && sfiber_now() >= deadline)
            return -ETIMEDOUT;
        err = tls->sending ? sfiber_cond_wait(tls->moved, tls->lock, deadline)
                           : send_some(tls, deadline);
    }
    return err ? err : tls->output_end;
}

void sf_tls_offer_output(sfiber_tls *tls)
{
    if (!tls->sending)
        sf_tls_flush(tls, SFIBER_NOW);
}

/* Returns a count, 0 at the end, or an error: -EAGAIN if there is only room to send. */
static ssize_t read_socket(int fd, char *buf, size_t len, bool or_room, sfiber_time deadline)
{
    int ready = or_room ? sfiber_wait_fd(fd, POLLIN | POLLOUT, deadline) : POLLIN;
    if (ready < 0)
        return ready;
    ssize_t count = ready == POLLOUT ? -EAGAIN : sfiber_read(fd, buf, len, deadline);
    return count == -ETIMEDOUT ? sf_explain_timeout(fd, deadline) : count;
}

/* The kernel reports an error once, and an orderly end from then on. A writer may have taken it. */
static int note_end_of_stream(sfiber_tls *tls, sfiber_time deadline)
{
    struct pollfd state = {.fd = tls->fd};
    if (tls->sending && poll(&state, 1, 0) > 0 && (state.revents & POLLHUP))
        return sfiber_cond_wait(tls->moved, tls->lock, deadline); /* it cannot be waiting long */
    tls->input_end = tls->output_end == -ECONNRESET ? -ECONNRESET : SF_TLS_HUNG_UP;
    return 0;
}

static int receive_some(sfiber_tls *tls, sfiber_time deadline)
{
    size_t room = tls->in_bulk ? BULK_READ : SMALL_READ;
    sfiber_time pause = tls->in_bulk ? sfiber_after_ms(BULK_PAUSE_MS) : SFIBER_NEVER;
    char *memory = malloc(room);
    if (!memory)
        return -ENOMEM;
    /* The peer may be waiting for output that no other task will send. */
    bool or_room = !tls->sending && has_output(tls);
    tls->receiving = true;
    sfiber_mutex_unlock(tls->lock);
    ssize_t count =
        read_socket(tls->fd, memory, room, or_room, pause < deadline ? pause : deadline);
    sfiber_mutex_lock_shielded(tls->lock);
    tls->receiving = false;
    sfiber_cond_broadcast(tls->moved);

    tls->in_bulk = count >= (ssize_t)SMALL_READ;
    if (count > 0) {
        tls->incoming = (struct sf_bytes){.memory = memory, .size = (size_t)count};
        tls->received += (size_t)count;
        return 0;
    }
    free(memory);
    if (count == -ETIMEDOUT && pause < deadline)
        return 0;
    if (sf_tls_is_stop(count))
        return (int)count;
    if (count == 0)
        return note_end_of_stream(tls, deadline);
    if (count != -EAGAIN)
        tls->input_end = (int)count;
    return 0;
}

int sf_tls_await_input(sfiber_tls *tls, sfiber_time deadline)
{
    uint64_t received = tls->received;
    if (tls->outgoing.size > MOST_UNSENT_REPLIES) {
        int err = sf_tls_flush(tls, deadline);
        return sf_tls_is_stop(err) ? err : 0;
    }
    /* Not a full flush: the peer may take nothing until its own output has been read. */
    sf_tls_offer_output(tls);
    if (tls->received != received || tls->incoming.size || tls->input_end || tls->failure)
        return 0;
    return tls->receiving ? sfiber_cond_wait(tls->moved, tls->lock, deadline)
                          : receive_some(tls, deadline);
}

int sf_tls_break(sfiber_tls *tls, int error, const char *cause)
{
    error = sf_tls_note_failure(tls, error, cause ? cause : describe_socket_error(error));
    sf_tls_offer_output(tls);
    if (tls->receiving || tls->sending)
        shutdown(tls->fd, SHUT_RDWR);
    return error;
}
