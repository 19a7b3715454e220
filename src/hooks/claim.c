#include "hooks/claim.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "hooks/call.h"
#include "sched/clock.h"
#include "sfiber/io.h"
#include "sfiber/task.h"

/* A claim lasts for about one system call, or one turn on the pool. So it is outlasted even
 * after the deadline, which is only for the wait until the descriptor is ready. */
#define RIVAL_PAUSE (200 * SF_MICROSECOND)

static pthread_mutex_t claims_lock = PTHREAD_MUTEX_INITIALIZER;
static struct sf_list claims = SF_LIST_INIT(claims);

static void lock_claims(void)
{
    pthread_mutex_lock(&claims_lock);
}

static void unlock_claims(void)
{
    pthread_mutex_unlock(&claims_lock);
}

/* Not close(), whose hook may wait for other threads. No task knows these numbers. */
static void close_duplicate(struct sf_claim *claim)
{
    if (claim->duplicate)
        syscall(SYS_close, claim->duplicate);
    claim->duplicate = 0;
}

static void drop_claims_in_child(void)
{
    SF_LIST_EACH (node, &claims)
        close_duplicate(SF_CONTAINER_OF(node, struct sf_claim, node));
    sf_list_init(&claims);
    unlock_claims();
}

__attribute__((constructor)) static void watch_forks_for_claims(void)
{
    if (pthread_atfork(lock_claims, unlock_claims, drop_claims_in_child) != 0)
        abort();
}

bool sf_claim_try(struct sf_claim *claim)
{
    bool is_free = true;
    lock_claims();
    SF_LIST_EACH (node, &claims) {
        const struct sf_claim *other = SF_CONTAINER_OF(node, struct sf_claim, node);
        is_free &= other->inode != claim->inode || other->event != claim->event;
    }
    if (is_free)
        sf_list_push_back(&claims, &claim->node);
    unlock_claims();
    return is_free;
}

int sf_claim_duplicate(struct sf_claim *claim, int fd)
{
    lock_claims();
    int lowest = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    int own = lowest < 0 ? -1 : fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    int err = own < 0 ? -errno : 0;
    if (lowest >= 0)
        syscall(SYS_close, lowest);
    claim->duplicate = err ? 0 : own;
    unlock_claims();
    return err;
}

void sf_claim_release(struct sf_claim *claim)
{
    lock_claims();
    close_duplicate(claim);
    sf_list_remove(&claim->node);
    unlock_claims();
}

int sf_claim_when_ready(struct sf_claim *claim, int fd, sfiber_time deadline)
{
    for (;;) {
        int result = sf_check_owner(fd, &claim->owner);
        if (!result)
            result = sfiber_wait_fd(fd, claim->event, deadline);
        if (result < 0)
            return result;
        if (sf_claim_try(claim)) {
            if (poll(&(struct pollfd){.fd = fd, .events = claim->event}, 1, 0) > 0)
                return 0;
            sf_claim_release(claim);
        } else {
            result = sfiber_sleep_until(sfiber_after_ns(RIVAL_PAUSE));
            if (result < 0)
                return result;
        }
    }
}
