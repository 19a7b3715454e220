#include "sched/launcher.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "sched/attachment.h"
#include "sched/runtime.h"

/* The kernel's, for which musl has no header. */
enum {
    CAPABILITIES_VERSION_3 = 0x20080522,
    CAPABILITY_SYS_ADMIN = 21,
};

struct capabilities {
    uint32_t effective, permitted, inheritable;
};

/* The new thread frees it. */
struct sf_launch {
    sfiber_fn *fn;
    void *arg;
    struct sf_thread_settings settings;
};

void sf_block_all_but_faults(sigset_t *earlier)
{
    static const int faults[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS};
    sigset_t blocked;

    sigfillset(&blocked);
    for (size_t i = 0; i < SF_COUNT_OF(faults); i++)
        sigdelset(&blocked, faults[i]);
    pthread_sigmask(SIG_SETMASK, &blocked, earlier);
}

static int create_deaf_thread(pthread_t *thread, sfiber_fn *fn, void *arg)
{
    sigset_t mask;

    sf_block_all_but_faults(&mask);
    int error = pthread_create(thread, NULL, fn, arg);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    return -error;
}

static void *begin_launched_thread(void *packet)
{
    struct sf_launch *launch = packet;
    sfiber_fn *fn = launch->fn;
    void *arg = launch->arg;
    struct sf_thread_settings inherited;

    sf_settings_read(&inherited);
    sf_settings_apply(&inherited, &launch->settings);
    free(launch);
    return fn(arg);
}

static void await_post(sem_t *semaphore)
{
    while (sem_wait(semaphore) < 0)
        continue;
}

static void *serve_launches(void *arg)
{
    struct sf_launcher *launcher = arg;

    pthread_setname_np(pthread_self(), "sfiber-launch");
    launcher->tid = gettid();
    for (;;) {
        sem_post(&launcher->answered);
        await_post(&launcher->asked);
        if (!launcher->request)
            return NULL;
        launcher->error =
            create_deaf_thread(launcher->started, begin_launched_thread, launcher->request);
    }
}

static int ask_launcher(struct sf_launcher *launcher, pthread_t *thread, struct sf_launch *launch)
{
    pthread_mutex_lock(&launcher->lock);
    launcher->request = launch;
    launcher->started = thread;
    sem_post(&launcher->asked);
    await_post(&launcher->answered);

    int error = launcher->error;

    pthread_mutex_unlock(&launcher->lock);
    return error;
}

static bool read_capabilities(pid_t tid, struct capabilities sets[static 2])
{
    return syscall(SYS_capget, (int[]){CAPABILITIES_VERSION_3, tid}, sets) == 0;
}

/*
 * Whether the caller may be in a sandbox that thread `tid` is not in. Landlock does not show, but
 * like seccomp and namespaces it takes either no_new_privs or CAP_SYS_ADMIN.
 */
static bool may_be_confined_more_than(pid_t tid)
{
    struct capabilities own[2] = {0}, other[2] = {0};

    return prctl(PR_GET_NO_NEW_PRIVS, 0L, 0L, 0L, 0L) != 0 || !read_capabilities(0, own) ||
           !read_capabilities(tid, other) || memcmp(own, other, sizeof own) != 0 ||
           (own->permitted & 1U << CAPABILITY_SYS_ADMIN);
}

int sf_launch(sfiber_runtime *runtime, pthread_t *thread, sfiber_fn *fn, void *arg)
{
    struct sf_launcher *launcher = &runtime->launcher;
    struct sf_launch *launch = malloc(sizeof *launch);
    struct sf_thread_settings own, wanted = launcher->settings;
    int error;

    if (!launch)
        return -ENOMEM;
    sf_settings_read(&own);
    if (launcher->tid)
        sf_settings_refresh(&wanted, launcher->tid);
    launch->fn = fn;
    launch->arg = arg;
    launch->settings = wanted;

    if (launcher->tid && sf_settings_need_privilege(&own, &wanted) &&
        !may_be_confined_more_than(launcher->tid)) {
        error = ask_launcher(launcher, thread, launch);
    } else {
        error = create_deaf_thread(thread, begin_launched_thread, launch);
        /* Behind a busy worker on one CPU, it might not get as far as moving itself. */
        if (!error)
            sf_settings_move(*thread, &own, &wanted);
    }
    if (error)
        free(launch);
    return error;
}

int sf_launcher_begin(sfiber_runtime *runtime)
{
    struct sf_launcher *launcher = &runtime->launcher;

    sf_settings_read_heritable(&launcher->settings);
    pthread_mutex_init(&launcher->lock, NULL);
    sem_init(&launcher->asked, 0, 0);
    sem_init(&launcher->answered, 0, 0);
    /* A process of one thread stays so: unshare(2), for one, depends on that. */
    if (runtime->worker_count == 1)
        return 0;

    int error = create_deaf_thread(&launcher->thread, serve_launches, launcher);

    if (error)
        return error;
    await_post(&launcher->answered);
    sf_runtime_count_idle_thread(runtime, 1);
    return 0;
}

void sf_launcher_end(sfiber_runtime *runtime)
{
    struct sf_launcher *launcher = &runtime->launcher;

    if (launcher->tid) {
        launcher->request = NULL;
        sem_post(&launcher->asked);
        pthread_join(launcher->thread, NULL);
        sf_runtime_count_idle_thread(runtime, -1);
    }
    sem_destroy(&launcher->answered);
    sem_destroy(&launcher->asked);
    pthread_mutex_destroy(&launcher->lock);
}
