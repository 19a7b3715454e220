/* Connecting to any of a host's addresses: a staggered race, after RFC 8305. */
#ifndef SF_NET_RACE_H
#define SF_NET_RACE_H

#include <netdb.h>
#include <poll.h>

#include "sfiber/clock.h"

/* Makes the socket for one attempt. Returns it, or a negative errno value. */
typedef int sf_race_open_fn(int family, void *context);

struct sf_race {
    sf_race_open_fn *open_socket;
    void *context;

    /* The rest begins as zeroes. */
    size_t count;                      /* addresses */
    size_t started;                    /* how many of them have been tried */
    size_t running;                    /* how many of those have not answered */
    const struct addrinfo **addresses; /* in the order to try them */
    struct pollfd *sockets;            /* one for each; -1 once it is out of the race */
    int error;                         /* the most telling failure so far */
};

/* Returns the first socket to connect to another than itself, or the most telling error. */
int sf_race_connect(struct sf_race *race, const struct addrinfo *list, sfiber_time deadline);

/* Closes the losers and frees the rest, whether the race is over, under way or not begun. */
void sf_race_end(struct sf_race *race);

/* Of two attempts' errors, the one to report. `earlier` is 0 if there was none. */
int sf_more_telling_error(int earlier, int later);

#endif
