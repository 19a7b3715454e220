/* Reading, writing and ending an established connection. */
#include <limits.h>

#include "operation.h"
#include "transport.h"

#define RECORD_SIZE ((size_t)SSL3_RT_MAX_PLAIN_LENGTH)

/* How much a close discards, if it is there already, before it looks at the clock. */
#define MOST_LATE_RECORDS 16

static int enter_established(struct sf_tls_hold *hold, sfiber_tls *tls, sfiber_time deadline)
{
    int err = sf_tls_enter(hold, tls, deadline);
    if (err || (tls->established && !tls->failure))
        return err;
    err = tls->failure ? tls->failure : -ENOTCONN;
    sf_tls_leave(hold);
    return err;
}

static bool is_valid_buffer(const void *buf, size_t len)
{
    return (buf || !len) && len <= SSIZE_MAX;
}

ssize_t sfiber_tls_read(sfiber_tls *tls, void *buf, size_t len, sfiber_time deadline)
{
    SF_TLS_HOLD hold = {.as_writer = false};
    int err = is_valid_buffer(buf, len) ? enter_established(&hold, tls, deadline) : -EINVAL;
    if (err)
        return err;
    ssize_t count = len ? sf_tls_run(tls, SF_TLS_READ, buf, len, deadline) : 0;
    if (count >= 0)
        sf_tls_offer_output(tls);
    sf_tls_leave(&hold);
    return count;
}

static ssize_t read_for_reader(void *tls, void *buf, size_t len, sfiber_time deadline)
{
    return sfiber_tls_read(tls, buf, len, deadline);
}

int sfiber_tls_reader_create(sfiber_reader **out, sfiber_tls *tls, size_t capacity)
{
    return tls ? sfiber_reader_create_from(out, read_for_reader, tls, capacity) : -EINVAL;
}

/* The socket's error may be only a consequence of what broke the connection. */
static int flush_for_writer(sfiber_tls *tls, sfiber_time deadline)
{
    int err = sf_tls_flush(tls, deadline);
    return err && tls->failure ? tls->failure : err;
}

static ssize_t resume_record(sfiber_tls *tls, const char *data, size_t len, sfiber_time deadline)
{
    size_t count = len < tls->ahead.size ? len : tls->ahead.size;
    if (memcmp(data, sf_bytes_front(&tls->ahead), count) != 0)
        return -EINVAL;
    int err = flush_for_writer(tls, deadline);
    if (err)
        return err;
    sf_bytes_drop(&tls->ahead, count);
    return (ssize_t)count;
}

static ssize_t write_record(sfiber_tls *tls, const char *data, size_t len, sfiber_time deadline)
{
    ssize_t count = sf_tls_run(tls, SF_TLS_WRITE, (void *)data,
                               len < RECORD_SIZE ? len : RECORD_SIZE, deadline);
    if (count < 0)
        return count;
    int err = flush_for_writer(tls, deadline);
    if (sf_tls_is_stop(err) && !sf_bytes_append(&tls->ahead, data, (size_t)count))
        return sf_tls_break(tls, -ENOMEM, NULL);
    return err ? err : count;
}

ssize_t sfiber_tls_write(sfiber_tls *tls, const void *buf, size_t len, sfiber_time deadline)
{
    SF_TLS_HOLD hold = {.as_writer = true};
    int err = is_valid_buffer(buf, len) ? enter_established(&hold, tls, deadline) : -EINVAL;
    if (err)
        return err;
    size_t done = 0;
    ssize_t count = tls->alert_queued ? -EPIPE : tls->output_end;
    while (count >= 0 && done < len) {
        const char *rest = (const char *)buf + done;
        count = tls->ahead.size ? resume_record(tls, rest, len - done, deadline)
                                : write_record(tls, rest, len - done, deadline);
        if (count > 0)
            done += (size_t)count;
    }
    if (done)
        tls->cut_short = done < len;
    sf_tls_leave(&hold);
    return done ? (ssize_t)done : count;
}

static int send_closing_alert(sfiber_tls *tls, sfiber_time deadline)
{
    if (tls->cut_short || tls->ahead.size)
        return tls->output_end ? tls->output_end : -ECONNABORTED;
    int err = tls->alert_queued ? 0 : (int)sf_tls_run(tls, SF_TLS_ALERT, NULL, 0, deadline);
    if (err)
        return err;
    tls->alert_queued = true;
    err = flush_for_writer(tls, deadline);
    if (!err)
        shutdown(tls->fd, SHUT_WR);
    return err;
}

int sfiber_tls_shutdown(sfiber_tls *tls, sfiber_time deadline)
{
    SF_TLS_HOLD hold = {.as_writer = true};
    int err = enter_established(&hold, tls, deadline);
    if (err)
        return err;
    err = send_closing_alert(tls, deadline);
    sf_tls_leave(&hold);
    return err;
}

static void free_waste(char **waste)
{
    free(*waste);
}

/* A peer that just hangs up has ended too: nobody wants what it may have cut short. */
static int discard_to_end(sfiber_tls *tls, sfiber_time deadline)
{
    __attribute__((cleanup(free_waste))) char *waste = malloc(RECORD_SIZE);
    if (!waste)
        return -ENOMEM;
    ssize_t count;
    for (size_t records = 0; (count = sfiber_tls_read(tls, waste, RECORD_SIZE, deadline)) > 0;)
        if (++records > MOST_LATE_RECORDS && sfiber_now() >= deadline)
            break;
    if (count > 0)
        return -ETIMEDOUT;
    return count == -ECONNABORTED && tls->input_end == SF_TLS_HUNG_UP ? 0 : (int)count;
}

static int end_both_ways(sfiber_tls *tls, sfiber_time deadline)
{
    int err = sfiber_tls_shutdown(tls, deadline);
    if (!err && SSL_get_quiet_shutdown(tls->ssl)) {
        discard_to_end(tls, SFIBER_NOW); /* the program has chosen not to wait for the peer */
        return 0;
    }
    if (!err)
        return discard_to_end(tls, deadline);
    /* A peer that ended cleanly need not have stayed for our alert. */
    bool peer_left = (err == -EPIPE || err == -ECONNRESET) && tls->alert_queued;
    return peer_left && (SSL_get_shutdown(tls->ssl) & SSL_RECEIVED_SHUTDOWN) ? 0 : err;
}

static void end_shield(const bool *shielded)
{
    if (*shielded)
        sfiber_shield_end();
}

int sfiber_tls_close(sfiber_tls *tls, sfiber_time deadline)
{
    if (!tls || tls->callers || !tls->established)
        return sfiber_tls_abort(tls);
    __attribute__((cleanup(end_shield))) bool cancelled = sfiber_cancelled();
    if (cancelled)
        sfiber_shield_begin();
    int err = end_both_ways(tls, cancelled ? SFIBER_NOW : deadline);
    int busy = sfiber_tls_abort(tls);
    return busy ? busy : err;
}
