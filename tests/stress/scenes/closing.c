/*
 * A descriptor is closed under the calls that use it, and its number goes to another connection at
 * once. Each call must end, and none may touch the new connection.
 */
#include <fcntl.h>
#include <unistd.h>

#include "stress/scenes/connections.h"
#include "stress/scenes/scenes.h"

enum {
    MOST_USERS = 4,
    MOST_NAPS = 8,
    FLOOD_SIZE = 256 * 1024,
    DRAIN_SIZE = 8192,
};

struct closing {
    int fd;   /* which is closed */
    int peer; /* of that; -1 for a listener */
    bool has_output;
    atomic_bool has_begun[MOST_USERS];
    atomic_bool is_closing;
    atomic_int floods; /* under way */
    atomic_long written, drained;

    struct connection next; /* its near end takes over the number */
    int reused;             /* that duplicate */
};

/* Nothing comes between this and the user's one call. See await_call(). */
static struct closing *begin(struct actor *self)
{
    struct closing *closing = self->scene;

    self->is_patient |= one_in(self, 2); /* or few would still be there for the close */
    closing->has_begun[self->index] = true;
    return closing;
}

static void verify_stopped(const struct closing *closing, int result)
{
    if (result == -EBADF)
        verify(closing->is_closing);
    else
        verify(is_transient(result) || !succeeded(result));
}

static void flood(struct actor *self)
{
    static const char zeroes[FLOOD_SIZE];
    struct closing *closing = begin(self);

    add_to(closing->floods, 1);
    int count = WAIT(self, sfiber_write, closing->fd, zeroes, sizeof zeroes);
    add_to(closing->floods, -1);

    if (count > 0)
        add_to(closing->written, count);
    else
        verify_stopped(closing, count);
    SEEN_IF(count > 0 && count < FLOOD_SIZE && closing->is_closing, "a close cut a write short");
    SEEN_IF(count == -EBADF, "a close ended a queued write");
}

static void read_in_vain(struct actor *self)
{
    struct closing *closing = begin(self);
    char byte;
    int result = WAIT(self, sfiber_read, closing->fd, &byte, 1);

    verify_stopped(closing, result);
    SEEN_IF(result == -EBADF, "a close ended a read");
}

static void watch_in_vain(struct actor *self)
{
    struct closing *closing = begin(self);
    int result = await_input(self, closing->fd);

    verify_stopped(closing, result);
    SEEN_IF(result == -EBADF, "a close ended a wait for input");
}

static void accept_in_vain(struct actor *self)
{
    struct closing *closing = begin(self);
    int result = WAIT(self, sfiber_accept, closing->fd, NULL, NULL);

    verify_stopped(closing, result);
    SEEN_IF(result == -EBADF, "a close ended an accept");
}

static void drain(struct actor *self)
{
    struct closing *closing = self->scene;
    char bytes[DRAIN_SIZE];

    sfiber_shield_begin();
    for (int count; (count = PERSIST(self, sfiber_read, closing->peer, bytes, sizeof bytes));) {
        verify(succeeded(count));
        add_to(closing->drained, count);
    }
    sfiber_shield_end();
}

/*
 * A call that began after the close could rightly meet the number's next owner. This task is pinned
 * to the user's worker, so when it runs and finds that the user has begun, the user is in its call.
 */
static void await_call(struct actor *self)
{
    const atomic_bool *has_begun = self->scene;

    while (!*has_begun)
        sfiber_yield();
}

static void start_user(struct cast *users, role_fn *role)
{
    struct closing *closing = users->scene;
    struct cast witness = {.lead = users->lead, .scene = &closing->has_begun[users->count]};
    int worker = below(users->lead, sfiber_worker_count());

    cast_add_on(users, role, one_in(users->lead, 5) ? VICTIM : STEADY, worker);
    cast_add_on(&witness, await_call, STEADY, worker);
    cast_wait(&witness);
}

static void close_and_reuse(struct actor *self)
{
    struct closing *closing = self->scene;
    int fd = closing->fd, way = below(self, 3);

    /* A writer that has just been given room is likely to be in its system call. */
    for (int naps = 0; naps < MOST_NAPS && closing->floods && !closing->drained; naps++)
        sfiber_sleep_until(soon(self));
    dawdle(self);
    closing->is_closing = true;
    verify_eq(way == 0 ? sfiber_close(fd) : sfiber_forget(fd), 0);
    if (way == 1)
        verify_eq(close(fd), 0);
    closing->reused =
        way == 2 ? dup2(closing->next.near, fd) : fcntl(closing->next.near, F_DUPFD, fd);
    verify(closing->reused >= 0);
    SEEN_IF(closing->reused == fd && way == 0, "a number was reused after sfiber_close");
    SEEN_IF(closing->reused == fd && way == 1, "a number was reused after sfiber_forget and close");
    SEEN_IF(way == 2, "a number was reused by sfiber_forget and dup2");
}

static void pass_byte(struct actor *self, int to, int from, char byte)
{
    char bytes[2] = {0};

    verify(to < 0 || PERSIST(self, sfiber_write, to, &byte, 1) == 1);
    verify(from < 0 || PERSIST(self, sfiber_read, from, bytes, sizeof bytes) == 1);
    verify(from < 0 || bytes[0] == byte);
}

/* The new owner has lost no input, has sent nothing, and can be waited for. */
static void use_new_owner(struct actor *self)
{
    struct closing *closing = self->scene;

    sfiber_shield_begin();
    pass_byte(self, -1, closing->reused, 'a');
    pass_byte(self, closing->reused, closing->reused, 'b');
    sfiber_shield_end();
}

static void check_new_owner(struct actor *lead, struct closing *closing)
{
    struct cast owner = {.lead = lead, .scene = closing};
    char byte;

    verify_eq(recv(closing->next.far, &byte, 1, MSG_DONTWAIT), -1);
    verify_eq(recv(closing->reused, &byte, 1, MSG_DONTWAIT | MSG_PEEK), 1);
    cast_add(&owner, use_new_owner, STEADY);
    sfiber_shield_begin();
    pass_byte(lead, -1, closing->next.far, 'b');
    dawdle(lead);
    pass_byte(lead, closing->next.far, -1, 'b');
    sfiber_shield_end();
    cast_wait(&owner);
    discard(lead, closing->reused);
    discard(lead, closing->next.near);
    discard(lead, closing->next.far);
}

/* Returns how many of the roles, from the first, suit the descriptor. */
static int open_subject(struct actor *lead, struct closing *closing, role_fn *roles[])
{
    uint16_t port;

    roles[0] = watch_in_vain;
    if (one_in(lead, 5)) {
        closing->fd = open_listener(&port);
        closing->peer = -1;
        roles[1] = roles[2] = accept_in_vain;
        return 3;
    }

    enum transport transport = one_in(lead, 3) ? UNIX_SOCKETS : below(lead, TRANSPORTS);
    struct connection ends = open_connection(lead, transport);
    bool is_reading_end = transport == PIPE && one_in(lead, 2);

    closing->fd = is_reading_end ? ends.far : ends.near;
    closing->peer = is_reading_end ? ends.near : ends.far;
    closing->has_output = !is_reading_end;
    roles[1] = read_in_vain;
    roles[2] = roles[3] = flood;
    if (transport != PIPE)
        return 4;
    if (!is_reading_end)
        roles[0] = roles[1] = flood;
    return 2;
}

void closing_scene(struct actor *lead)
{
    struct closing closing = {.next = open_connection(lead, UNIX_SOCKETS)};
    struct cast users = {.lead = lead, .scene = &closing};
    struct cast closer = users, drainer = users;
    role_fn *roles[4];
    int role_count = open_subject(lead, &closing, roles);
    bool drains_meanwhile = closing.has_output && !one_in(lead, 4);

    verify_eq(write(closing.next.far, "a", 1), 1);
    for (int left = 1 + below(lead, MOST_USERS); left > 0; left--)
        start_user(&users, roles[below(lead, role_count)]);
    if (drains_meanwhile)
        cast_add(&drainer, drain, STEADY);
    cast_add(&closer, close_and_reuse, one_in(lead, 6) ? OUTSIDER : STEADY);
    cast_cancel_victims(&users);
    cast_wait(&closer);
    cast_wait(&users);

    if (closing.has_output && !drains_meanwhile)
        cast_add(&drainer, drain, STEADY);
    cast_wait(&drainer);
    check_new_owner(lead, &closing);
    verify_eq(closing.drained, closing.written);
    if (closing.peer >= 0)
        discard(lead, closing.peer);
}
