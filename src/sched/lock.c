#include "sched/lock.h"

#include <sched.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum {
    SPINS = 2000,
    YIELDS = 10,
    NAP_NS = 50000,
};

void sf_back_off(unsigned turn)
{
    static const struct timespec nap = {.tv_nsec = NAP_NS};

    if (turn < SPINS)
        return;
    /* Only a sleep lets a holder of lower priority run. libc's would be a cancellation point. */
    if (turn < SPINS + YIELDS)
        sched_yield();
    else
        syscall(SYS_nanosleep, &nap, NULL);
}

void sf_lock_contend(struct sf_lock *lock)
{
    unsigned turn = 0;

    do {
        while (sf_peek(lock->held))
            sf_back_off(turn++);
    } while (atomic_exchange_explicit(&lock->held, 1, memory_order_acquire));
}
