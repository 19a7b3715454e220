#include "net/race.h"

#include <stdlib.h>

#include "net/address.h"
#include "sched/clock.h"
#include "sfiber/io.h"
#include "sfiber/net.h"

#define HEAD_START (250 * SF_MILLISECOND)

static const struct addrinfo *find_address(const struct addrinfo *address, int family, bool same)
{
    while (address && (address->ai_family == family) != same)
        address = address->ai_next;
    return address;
}

/* So that a family that is broken as a whole costs one head start. */
static void alternate_families(struct sf_race *race, const struct addrinfo *list)
{
    int family = list->ai_family;
    const struct addrinfo *first = list;
    const struct addrinfo *other = find_address(list, family, false);
    while (first || other) {
        if (first) {
            race->addresses[race->count++] = first;
            first = find_address(first->ai_next, family, true);
        }
        if (other) {
            race->addresses[race->count++] = other;
            other = find_address(other->ai_next, family, false);
        }
    }
}

/* That this machine has no IPv6 says less than that the host refused IPv4. */
int sf_more_telling_error(int earlier, int later)
{
    bool says_little = !earlier || earlier == -EAFNOSUPPORT || earlier == -EADDRNOTAVAIL ||
                       earlier == -ENETUNREACH;
    return says_little || later == -ECANCELED ? later : earlier;
}

/* Closing it then sends a reset, so that no TIME_WAIT keeps the port from the server. */
static int refuse_own_peer(int fd)
{
    if (!sf_is_own_peer(fd))
        return 0;
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
    return -ECONNREFUSED;
}

/* Starts or finishes one attempt. Returns its socket if it has won, or else -1. */
static int step(struct sf_race *race, size_t i)
{
    struct pollfd *attempt = &race->sockets[i];
    int fd = attempt->fd;
    int err =
        sfiber_connect(fd, race->addresses[i]->ai_addr, race->addresses[i]->ai_addrlen, SFIBER_NOW);
    if (err == -ETIMEDOUT && !attempt->revents)
        return -1;
    attempt->fd = -1;
    race->running--;
    if (!err)
        err = refuse_own_peer(fd);
    if (!err)
        return fd;
    race->error = sf_more_telling_error(race->error, err);
    sfiber_close(fd);
    return -1;
}

/* Starts addresses until one does not fail at once. Returns a winner's socket, or else -1. */
static int start_next(struct sf_race *race)
{
    size_t running = race->running;
    int winner = -1;
    while (winner < 0 && race->running == running && race->started < race->count) {
        size_t i = race->started;
        int fd = race->open_socket(race->addresses[i]->ai_family, race->context);
        race->started++;
        race->sockets[i] = (struct pollfd){.fd = fd < 0 ? -1 : fd, .events = POLLOUT};
        if (fd < 0) {
            race->error = sf_more_telling_error(race->error, fd);
            continue;
        }
        race->running++;
        winner = step(race, i);
    }
    return winner;
}

static sfiber_time next_start(const struct sf_race *race, sfiber_time deadline)
{
    sfiber_time now = sfiber_now();
    if (race->started == race->count || deadline <= now)
        return deadline;
    sfiber_time share = (deadline - now) / (sfiber_time)(race->count - race->started + 1);
    return now + (share < HEAD_START ? share : HEAD_START);
}

static int run_race(struct sf_race *race, sfiber_time deadline)
{
    for (;;) {
        int winner = start_next(race);
        if (winner >= 0)
            return winner;
        if (race->running == 0)
            return race->error;

        sfiber_time until = next_start(race, deadline);
        int ready = sfiber_poll(race->sockets, race->started, until);
        if (ready < 0 && (ready != -ETIMEDOUT || until == deadline))
            return ready;
        for (size_t i = 0; ready > 0 && winner < 0 && i < race->started; i++)
            if (race->sockets[i].revents)
                winner = step(race, i);
        if (winner >= 0)
            return winner;
    }
}

int sf_race_connect(struct sf_race *race, const struct addrinfo *list, sfiber_time deadline)
{
    size_t count = 1;
    for (const struct addrinfo *address = list->ai_next; address; address = address->ai_next)
        count++;
    race->addresses = calloc(count, sizeof(struct addrinfo *));
    race->sockets = calloc(count, sizeof(struct pollfd));
    if (!race->addresses || !race->sockets)
        return -ENOMEM;
    alternate_families(race, list);
    return run_race(race, deadline);
}

void sf_race_end(struct sf_race *race)
{
    for (size_t i = 0; i < race->started; i++)
        if (race->sockets[i].fd >= 0)
            sfiber_close(race->sockets[i].fd);
    free(race->addresses);
    free(race->sockets);
}
