/*
 * The functions that keep a lock inside libc while they run the modules of nsswitch.conf, which may
 * talk to a server through the hooks. tests/hooks/name_services.py finds them in libc's code.
 */
#include <stdint.h>

#include "hooks/libc.h"
#include "hooks/task.h"

/* Each takes up to six integers or pointers, and ignores those that it is given in excess. */
#define HOOK_HELD(name)                                                                            \
    SF_HOOK(uintptr_t, name, uintptr_t a, uintptr_t b, uintptr_t c, uintptr_t d, uintptr_t e,      \
            uintptr_t f)                                                                           \
    {                                                                                              \
        SF_HOLD_IN_THIS_SCOPE(SF_HOLD_NAME_SERVICE);                                               \
        return SF_LIBC(name)(a, b, c, d, e, f);                                                    \
    }

/* A seventh is on the caller's stack on x86-64, so only those that have one may read it. */
#define HOOK_HELD_OF_SEVEN(name)                                                                   \
    SF_HOOK(int, name, uintptr_t a, uintptr_t b, uintptr_t c, uintptr_t d, uintptr_t e,            \
            uintptr_t f, unsigned g)                                                               \
    {                                                                                              \
        SF_HOLD_IN_THIS_SCOPE(SF_HOLD_NAME_SERVICE);                                               \
        return SF_LIBC(name)(a, b, c, d, e, f, g);                                                 \
    }

/* A walk through a whole database. */
#define HOOK_WALK(entries)                                                                         \
    HOOK_HELD(set##entries)                                                                        \
    HOOK_HELD(get##entries)                                                                        \
    HOOK_HELD(get##entries##_r)                                                                    \
    HOOK_HELD(end##entries)

HOOK_WALK(aliasent)
HOOK_WALK(grent)
HOOK_WALK(hostent)
HOOK_WALK(netent)
HOOK_WALK(netgrent)
HOOK_WALK(protoent)
HOOK_WALK(pwent)
HOOK_WALK(rpcent)
HOOK_WALK(servent)
HOOK_WALK(sgent)
HOOK_WALK(spent)

/* Lookups whose answer is static. */
HOOK_HELD(getaliasbyname)
HOOK_HELD(getgrgid)
HOOK_HELD(getgrnam)
HOOK_HELD(gethostbyaddr)
HOOK_HELD(gethostbyname)
HOOK_HELD(gethostbyname2)
HOOK_HELD(getnetbyaddr)
HOOK_HELD(getnetbyname)
HOOK_HELD(getprotobyname)
HOOK_HELD(getprotobynumber)
HOOK_HELD(getpwnam)
HOOK_HELD(getpwuid)
HOOK_HELD(getrpcbyname)
HOOK_HELD(getrpcbynumber)
HOOK_HELD(getservbyname)
HOOK_HELD(getservbyport)
HOOK_HELD(getsgnam)
HOOK_HELD(getspnam)

/* These may make such a lookup, or have a lock of their own. */
HOOK_HELD(__ivaliduser)
HOOK_HELD(iruserok)
HOOK_HELD(iruserok_af)
HOOK_HELD(rcmd)
HOOK_HELD(rexec)
HOOK_HELD(ruserok)
HOOK_HELD(ruserok_af)
HOOK_HELD_OF_SEVEN(getnameinfo)
HOOK_HELD_OF_SEVEN(rcmd_af)
HOOK_HELD_OF_SEVEN(rexec_af)
