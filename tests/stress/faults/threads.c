/* sfiber-hardened has a pthread_create() too, which takes this one for libc's. */
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "stress/faults/faults.h"

enum {
    STARTS_AT_ONCE = 64
};

/* Not from malloc(): a sanitizer's allocator cannot serve a thread that it has yet to meet. */
static struct start {
    atomic_bool taken;
    void *(*fn)(void *arg);
    void *arg;
} starts[STARTS_AT_ONCE];

static __typeof__(&pthread_create) next_pthread_create;
static _Thread_local __attribute__((tls_model("initial-exec"))) bool starting;

__attribute__((constructor)) static void find_next_pthread_create(void)
{
    next_pthread_create = (__typeof__(&pthread_create))dlsym(RTLD_NEXT, "pthread_create");
}

bool is_starting_a_thread(void)
{
    return starting;
}

static void *start_with_a_signal(void *record)
{
    struct start *start = record;
    void *(*fn)(void *) = start->fn;
    void *arg = start->arg;

    start->taken = false;
    syscall(SYS_tgkill, syscall(SYS_getpid), syscall(SYS_gettid), SIGUSR1);
    return fn(arg);
}

static struct start *take_start(void)
{
    for (int i = 0; i < STARTS_AT_ONCE; i++) {
        if (!atomic_exchange(&starts[i].taken, true))
            return &starts[i];
    }
    return NULL;
}

int pthread_create(pthread_t *thread, const pthread_attr_t *attr, void *(*fn)(void *), void *arg)
{
    if (fault_strikes(FAULT_THREAD_START))
        return EAGAIN;

    struct start *start = fault_strikes(FAULT_EARLY_SIGNAL) ? take_start() : NULL;

    if (start) {
        start->fn = fn;
        start->arg = arg;
        fn = start_with_a_signal;
        arg = start;
    }
    starting = true;
    int error = next_pthread_create(thread, attr, fn, arg);
    starting = false;
    if (error && start)
        start->taken = false;
    return error;
}
