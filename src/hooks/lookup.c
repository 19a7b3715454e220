/* getaddrinfo(), on the pool. */
#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>

#include "hooks/call.h"
#include "hooks/libc.h"

/* It owns all that it points to, since it may outlast its caller. */
struct hooked_lookup {
    char *host, *service;
    struct addrinfo *hints, hints_copy;
    struct addrinfo *answer;
    int status, error; /* what getaddrinfo() returned, and its errno */
};

static void *run_lookup(void *arg)
{
    struct hooked_lookup *lookup = arg;
    struct addrinfo *answer;
    lookup->status = getaddrinfo(lookup->host, lookup->service, lookup->hints, &answer);
    lookup->error = errno;
    lookup->answer = lookup->status ? NULL : answer;
    return NULL;
}

static void free_lookup(void *arg, void *unused)
{
    (void)unused;
    struct hooked_lookup *lookup = arg;
    if (lookup->answer)
        freeaddrinfo(lookup->answer);
    free(lookup->host);
    free(lookup->service);
    free(lookup);
}

static struct hooked_lookup *copy_question(const char *host, const char *service,
                                           const struct addrinfo *hints)
{
    struct hooked_lookup *lookup = calloc(1, sizeof *lookup);
    if (!lookup)
        return NULL;
    lookup->host = strdup(host);
    lookup->service = service ? strdup(service) : NULL;
    if (hints)
        lookup->hints = memcpy(&lookup->hints_copy, hints, sizeof *hints);
    if (lookup->host && (lookup->service || !service))
        return lookup;
    free_lookup(lookup, NULL);
    return NULL;
}

/* No name has a colon, so that is an IPv6 address, with its zone if it has one. */
static bool may_ask_the_network(const char *host, const struct addrinfo *hints)
{
    struct in_addr parsed;
    return host && !(hints && (hints->ai_flags & AI_NUMERICHOST)) && !strchr(host, ':') &&
           inet_pton(AF_INET, host, &parsed) != 1;
}

SF_HOOK(int, getaddrinfo, const char *host, const char *service, const struct addrinfo *hints,
        struct addrinfo **out)
{
    struct sf_hooked_call call;
    if (!sf_hooked_prepare(&call) || !may_ask_the_network(host, hints)) {
        SF_HOLD_IN_THIS_SCOPE(SF_HOLD_NAME_SERVICE);
        return SF_LIBC(getaddrinfo)(host, service, hints, out);
    }
    struct hooked_lookup *lookup = copy_question(host, service, hints);
    if (!lookup)
        return EAI_MEMORY;
    int result = sfiber_hook_call_(run_lookup, lookup, free_lookup, sf_hooked_enter(&call));
    if (sf_hooked_leave(&call, result, 0) < 0)
        return EAI_SYSTEM; /* NOLINT(clang-analyzer-unix.Malloc): free_lookup() frees it */
    int status = lookup->status;
    if (status == 0)
        *out = lookup->answer;
    if (status == EAI_SYSTEM)
        errno = lookup->error;
    lookup->answer = NULL;
    free_lookup(lookup, NULL);
    return status;
}
