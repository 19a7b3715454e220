/* A module for nsswitch.conf that takes its time, as one that asks a server does. */
#include <nss.h>
#include <pwd.h>
#include <unistd.h>

int nss_slow_lookups;

static void nap(void)
{
    usleep(200);
}

void (*nss_slow_wait)(void) = nap;

enum nss_status _nss_sfiber_slow_getpwuid_r(uid_t id, struct passwd *entry, char *room, size_t size)
{
    (void)size;
    nss_slow_wait();
    nss_slow_lookups++;
    *room = '\0';
    *entry = (struct passwd){room, room, id, id, room, room, room};
    return NSS_STATUS_SUCCESS;
}

/* Each of these finds nothing, so it need not look at its arguments. */
#define FINDS_NOTHING(name)                                                                        \
    enum nss_status _nss_sfiber_slow_##name(void)                                                  \
    {                                                                                              \
        nss_slow_wait();                                                                           \
        nss_slow_lookups++;                                                                        \
        return NSS_STATUS_NOTFOUND;                                                                \
    }
FINDS_NOTHING(setpwent)
FINDS_NOTHING(endpwent)
FINDS_NOTHING(getpwent_r)
FINDS_NOTHING(getpwnam_r)
FINDS_NOTHING(getservent_r)
FINDS_NOTHING(getprotobyname_r)
FINDS_NOTHING(getspnam_r)
FINDS_NOTHING(getsgnam_r)
FINDS_NOTHING(getrpcbynumber_r)
FINDS_NOTHING(getaliasbyname_r)
FINDS_NOTHING(setnetgrent)
FINDS_NOTHING(gethostton_r)
FINDS_NOTHING(initgroups_dyn)
FINDS_NOTHING(getservbyport_r)
