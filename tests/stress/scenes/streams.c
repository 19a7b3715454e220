/* Several writers share a stream. Each one's bytes arrive once, in order, and unbroken by call. */
#include <stdlib.h>

#include "stress/scenes/connections.h"
#include "stress/scenes/scenes.h"

enum {
    MOST_WRITERS = 4,
    MOST_BYTES = 24 * 1024, /* of each writer */
    MARKS = 61,             /* a byte is one of these, and its writer */
};

struct flow {
    unsigned char bytes[MOST_BYTES];
    int length;
    bool is_steady;
    int written, arrived;
    bool call_ended[MOST_BYTES + 1];
    bool interrupted[MOST_BYTES + 1]; /* another writer's bytes came at this offset */
};

struct stream {
    struct connection ends;
    struct flow flows[MOST_WRITERS];
    struct flow *latest;
    unsigned char buffer[MOST_BYTES];
};

static int write_some(struct actor *self, int fd, unsigned char *bytes, size_t length)
{
    struct iovec halves[] = {{bytes, length / 2}, {bytes + length / 2, length - length / 2}};

    return one_in(self, 3) ? WAIT(self, sfiber_writev, fd, halves, 2)
                           : WAIT(self, sfiber_write, fd, bytes, length);
}

static void write_flow(struct actor *self)
{
    struct stream *stream = self->scene;
    struct flow *flow = &stream->flows[self->index];

    while (flow->written < flow->length) {
        int length = 1 + below(self, flow->length - flow->written);
        int count =
            write_some(self, stream->ends.near, flow->bytes + flow->written, (size_t)length);

        if (is_transient(count))
            continue;
        if (!succeeded(count))
            return;
        verify(count > 0 && count <= length);
        if (SEEN_IF(count < length, "a write was stopped part of the way"))
            verify(sfiber_now() >= self->deadline || sfiber_cancelled() ||
                   this_round.has_shortages);
        flow->written += count;
        flow->call_ended[flow->written] = true;
        dawdle(self);
    }
}

static void sort_out(struct stream *stream, int count)
{
    for (int i = 0; i < count; i++) {
        struct flow *flow = &stream->flows[stream->buffer[i] % MOST_WRITERS];

        if (stream->latest && stream->latest != flow)
            stream->latest->interrupted[stream->latest->arrived] = true;
        stream->latest = flow;
        verify(flow->arrived < flow->length);
        verify_eq(stream->buffer[i], flow->bytes[flow->arrived++]);
    }
}

static int read_some(struct actor *self, struct stream *stream)
{
    struct iovec room = {stream->buffer, 1 + (size_t)below(self, MOST_BYTES >> below(self, 4))};
    int fd = stream->ends.far, count;

    if (one_in(self, 3)) {
        count = await_input(self, fd);
        if (count < 0)
            return count;
        count = (int)sfiber_read(fd, room.iov_base, room.iov_len, SFIBER_NOW);
        verify(count != -ETIMEDOUT);
    } else if (one_in(self, 3)) {
        count = WAIT(self, sfiber_readv, fd, &room, 1);
    } else {
        count = WAIT(self, sfiber_read, fd, room.iov_base, room.iov_len);
    }
    sort_out(stream, count);
    return count;
}

static bool steady_flows_have_arrived(const struct stream *stream)
{
    for (int i = 0; i < MOST_WRITERS; i++) {
        if (stream->flows[i].is_steady && stream->flows[i].arrived < stream->flows[i].length)
            return false;
    }
    return true;
}

/* It does not wait for the end of the stream, which would make up for a lost wake. */
static void read_flows(struct actor *self)
{
    struct stream *stream = self->scene;

    while (!steady_flows_have_arrived(stream)) {
        int count = read_some(self, stream);

        verify(count != 0);
        if (!is_transient(count) && !succeeded(count))
            return;
        dawdle(self);
    }
}

static void read_rest_and_compare(struct actor *lead, struct stream *stream)
{
    verify_eq(sfiber_close(stream->ends.near), 0);
    sfiber_shield_begin();
    for (int count; (count = read_some(lead, stream)) != 0;)
        verify(is_transient(count) || succeeded(count));
    sfiber_shield_end();
    discard(lead, stream->ends.far);

    for (const struct flow *flow = stream->flows; flow < stream->flows + MOST_WRITERS; flow++) {
        verify_eq(flow->arrived, flow->written);
        for (int offset = 0; offset < flow->arrived; offset++)
            verify(!flow->interrupted[offset] || flow->call_ended[offset]);
    }
}

void stream_scene(struct actor *lead)
{
    struct stream *stream = allocate(sizeof *stream);
    struct cast writers = {.lead = lead, .scene = stream};
    struct cast readers = writers;
    int count = 1 + below(lead, MOST_WRITERS);

    stream->ends = open_connection(lead, below(lead, TRANSPORTS));
    for (int i = 0; i < count; i++) {
        struct flow *flow = &stream->flows[i];

        flow->is_steady = any_task(lead) == STEADY;
        flow->length = 1 + below(lead, MOST_BYTES);
        for (int offset = 0; offset < flow->length; offset++)
            flow->bytes[offset] = (unsigned char)(offset % MARKS * MOST_WRITERS + i);
        cast_add(&writers, write_flow, flow->is_steady ? STEADY : VICTIM);
    }
    /* The stream passes from one reader, and its worker, to another. */
    cast_add(&readers, read_flows, VICTIM);
    cast_finish(&readers);
    cast_add(&readers, read_flows, STEADY);
    cast_finish(&writers);
    cast_finish(&readers);
    read_rest_and_compare(lead, stream);
    free(stream);
}
