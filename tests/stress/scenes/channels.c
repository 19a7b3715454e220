/* Each item that was sent arrives once, and in order. No other arrives. */
#include <sys/eventfd.h>

#include "stress/scenes/scenes.h"

enum {
    MOST_CHANNELS = 3,
    MOST_SENDERS = 5,
    MOST_ITEMS = 24, /* of each sender */
    MOST_CASES = 10, /* enough that a select allocates */
};

struct item {
    int sender, number;
};

struct exchange {
    sfiber_chan *channels[MOST_CHANNELS];
    int channel_count;
    int bell; /* a descriptor that competes with the channels, or -1 */
    atomic_bool is_closing;
    bool sent[MOST_SENDERS][MOST_ITEMS];
    atomic_int received[MOST_SENDERS][MOST_ITEMS];
};

/* What one actor knows. */
struct view {
    struct actor *self;
    struct exchange *exchange;
    unsigned ended; /* a bit for each channel that is closed and empty */
    int next_number[MOST_CHANNELS][MOST_SENDERS];
};

static void accept_item(struct view *view, int channel, struct item item)
{
    verify(item.sender >= 0 && item.sender < MOST_SENDERS && item.number < MOST_ITEMS);
    verify(item.number >= view->next_number[channel][item.sender]);
    view->next_number[channel][item.sender] = item.number + 1;
    verify_eq(add_to(view->exchange->received[item.sender][item.number], 1), 1);
}

static int conclude(struct view *view, int op, int channel, struct item item, int result)
{
    struct exchange *exchange = view->exchange;

    if (result == -EPIPE) {
        verify(exchange->is_closing);
        SEEN_IF(op == SFIBER_SEND, "a sender found its channel closed");
        if (op == SFIBER_RECV) {
            verify_eq(sfiber_chan_length(exchange->channels[channel]), 0);
            view->ended |= 1U << channel;
        }
    } else if (!is_transient(result) && succeeded(result)) {
        if (op == SFIBER_SEND)
            exchange->sent[item.sender][item.number] = true;
        else
            accept_item(view, channel, item);
    }
    return result;
}

/* A receiver must not wait for one channel alone while a sender may be waiting for another. */
static int select_once(struct view *view, const struct item *offer)
{
    struct actor *self = view->self;
    int channels = view->exchange->channel_count;
    int count = channels + below(self, MOST_CASES - channels + 1);
    int bell = sfiber_task_self() ? view->exchange->bell : -1;
    sfiber_case cases[MOST_CASES + 1];
    struct item items[MOST_CASES];

    for (int i = 0; i < count; i++) {
        int op = offer && (i == 0 || !one_in(self, 4)) ? SFIBER_SEND : SFIBER_RECV;

        items[i] = op == SFIBER_SEND ? *offer : (struct item){-1, -1};
        if (op == SFIBER_RECV && view->ended >> i % channels & 1)
            op = 0;
        cases[i] = (sfiber_case){
            .op = op, .chan = view->exchange->channels[i % channels], .item = &items[i]};
    }
    cases[count] = (sfiber_case){.op = bell < 0 ? 0 : SFIBER_POLL, .fd = bell, .events = POLLIN};

    int chosen = WAIT(self, sfiber_select, cases, (size_t)count + 1);

    for (int i = 0; i < count; i++)
        verify(i == chosen || cases[i].op != SFIBER_RECV || items[i].sender == -1);
    if (is_transient(chosen) || !succeeded(chosen))
        return chosen;
    if (SEEN_IF(chosen == count, "a select chose a descriptor over channels")) {
        verify_eq(cases[count].revents, POLLIN);
        eventfd_read(bell, &(eventfd_t){0});
        return 0;
    }
    return conclude(view, cases[chosen].op, chosen % channels, items[chosen], cases[chosen].result);
}

/* An item that fails is not offered again, so it must never arrive. */
static void send_items(struct actor *self)
{
    struct exchange *exchange = self->scene;
    struct view view = {.self = self, .exchange = exchange};
    int count = 1 + below(self, MOST_ITEMS);

    for (int number = 0, result = 0; number < count && result != -ECANCELED; number++) {
        struct item item = {self->index, number};
        int channel = below(self, exchange->channel_count);

        if (one_in(self, 2))
            result = select_once(&view, &item);
        else
            result = conclude(&view, SFIBER_SEND, channel, item,
                              WAIT(self, sfiber_chan_send, exchange->channels[channel], &item));
        if (exchange->bell >= 0 && one_in(self, 4))
            verify_eq(eventfd_write(exchange->bell, 1), 0);
        dawdle(self);
    }
}

static void receive_items(struct actor *self)
{
    struct exchange *exchange = self->scene;
    struct view view = {.self = self, .exchange = exchange};
    unsigned all = (1U << exchange->channel_count) - 1;

    for (int result = 0; view.ended != all && result != -ECANCELED; dawdle(self)) {
        struct item item = {-1, -1};

        if (exchange->channel_count > 1 || one_in(self, 4)) {
            result = select_once(&view, NULL);
        } else {
            result = WAIT(self, sfiber_chan_recv, exchange->channels[0], &item);
            conclude(&view, SFIBER_RECV, 0, item, result);
        }
    }
}

static void close_channels(struct exchange *exchange)
{
    exchange->is_closing = true;
    for (int i = 0; i < exchange->channel_count; i++)
        sfiber_chan_close(exchange->channels[i]);
}

static void settle_accounts(struct actor *lead, struct exchange *exchange)
{
    struct view view = {.self = lead, .exchange = exchange};

    sfiber_shield_begin();
    for (int i = 0; i < exchange->channel_count; i++) {
        for (struct item item; sfiber_chan_recv(exchange->channels[i], &item, SFIBER_NOW) == 0;)
            accept_item(&view, i, item);
        sfiber_chan_destroy(exchange->channels[i]);
    }
    sfiber_shield_end();
    for (int sender = 0; sender < MOST_SENDERS; sender++) {
        for (int number = 0; number < MOST_ITEMS; number++)
            verify_eq(exchange->received[sender][number], exchange->sent[sender][number]);
    }
}

void channel_scene(struct actor *lead)
{
    struct exchange exchange = {.channel_count = 1 + below(lead, MOST_CHANNELS)};
    struct cast senders = {.lead = lead, .scene = &exchange};
    struct cast receivers = senders;

    exchange.bell = one_in(lead, 4) ? eventfd(0, EFD_NONBLOCK) : -1;
    for (int i = 0; i < exchange.channel_count; i++) {
        size_t capacity = one_in(lead, 2) ? 0 : 1U << below(lead, 4);

        MAKE(sfiber_chan_create, &exchange.channels[i], sizeof(struct item), capacity);
    }
    cast_add(&receivers, receive_items, STEADY);
    for (int left = below(lead, 4); left > 0; left--)
        cast_add(&receivers, receive_items, anyone(lead));
    for (int left = 1 + below(lead, MOST_SENDERS); left > 0; left--)
        cast_add(&senders, send_items, anyone(lead));

    cast_cancel_victims(&receivers);
    if (one_in(lead, 8))
        close_channels(&exchange);
    cast_try_to_finish(&senders);
    close_channels(&exchange);
    cast_wait(&senders);
    cast_finish(&receivers);
    settle_accounts(lead, &exchange);
    if (exchange.bell >= 0)
        verify_eq(sfiber_close(exchange.bell), 0);
}
