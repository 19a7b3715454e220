/*
 * A thread that pthread_create or thrd_create starts is given its stacks by its creator, so that a
 * lack of memory is an error there. Any other, the first included, makes its own when it first
 * enters hardened code.
 *
 * A thread runs hardened code up to its last instant: destructors, free, signal handlers. So it
 * cannot free its stacks. It retires them, and a later thread frees them once it is gone.
 */
#include "abi/thread_stacks.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/resource.h>
#include <threads.h>
#include <unistd.h>

#include "abi/collector.h"
#include "base/fatal.h"
#include "stack/pages.h"
#include "stack/secret.h"

/* Stands in for an unlimited RLIMIT_STACK. */
#define SIZE_IF_UNLIMITED ((size_t)1 << 30)

/* The most that fits in any address space, and the size that limits on memory never cut. */
#define SIZE_MOST ((size_t)16 << 30)
#define SIZE_USUAL ((size_t)8 << 20)

/* Before and after a thread's life this lies at the far end of its unsafe stack. */
struct parcel {
    struct sf_extra_stacks stacks;
    struct sf_extra_stacks alternate;
    sfiber_fn *fn;
    void *arg;
    bool starts_masked; /* with every signal blocked, until it takes up `mask` */
    sigset_t mask;
    struct parcel *next_retired;
    pid_t thread;
};

SF_THREAD_LOCAL struct sf_alternate sf_alternate;
static _Atomic(struct parcel *) retired;
static pthread_key_t retirement_key;

int sf_extra_stacks_map(struct sf_extra_stacks *stacks, size_t size)
{
    *stacks = (struct sf_extra_stacks){0};
    for (unsigned kind = SF_UNSAFE; kind < SF_STACK_KINDS; kind++) {
        if (sf_stack_map(&stacks->of[kind], kind, size) != 0) {
            sf_extra_stacks_unmap(stacks);
            return -ENOMEM;
        }
    }
    return 0;
}

void sf_extra_stacks_unmap(struct sf_extra_stacks *stacks)
{
    for (unsigned kind = SF_UNSAFE; kind < SF_STACK_KINDS; kind++)
        sf_stack_unmap(&stacks->of[kind], kind);
}

static struct parcel *make_parcel(size_t size, sfiber_fn *fn, void *arg)
{
    struct sf_extra_stacks stacks;
    if (sf_extra_stacks_map(&stacks, size) != 0)
        return NULL;
    struct parcel *parcel = (struct parcel *)stacks.of[SF_UNSAFE].low;
    *parcel = (struct parcel){.stacks = stacks, .fn = fn, .arg = arg};
    return parcel;
}

static void free_parcel(struct parcel *parcel)
{
    struct sf_extra_stacks stacks = parcel->stacks;
    sf_extra_stacks_unmap(&parcel->alternate);
    sf_extra_stacks_unmap(&stacks);
}

static struct parcel *own_parcel(void)
{
    return (struct parcel *)sf_thread.own.stacks[SF_UNSAFE].low;
}

static struct parcel *repack_own_parcel(void)
{
    struct parcel *parcel = own_parcel();
    *parcel = (struct parcel){.alternate = sf_alternate.stacks, .thread = gettid()};
    for (unsigned kind = SF_UNSAFE; kind < SF_STACK_KINDS; kind++)
        parcel->stacks.of[kind] = sf_thread.own.stacks[kind];
    return parcel;
}

static void push_retired(struct parcel *parcel)
{
    /* Release: the parcel's fields, for the thread that takes the list. */
    parcel->next_retired = atomic_load_explicit(&retired, memory_order_relaxed);
    while (!atomic_compare_exchange_weak_explicit(&retired, &parcel->next_retired, parcel,
                                                  memory_order_release, memory_order_relaxed))
        continue;
}

static void free_retired(void)
{
    struct parcel *next = atomic_exchange_explicit(&retired, NULL, memory_order_acquire);
    while (next) {
        struct parcel *parcel = next;
        next = parcel->next_retired;
        /* After a fork, this thread's own parcel may bear the id that it had in the parent. */
        if (parcel != own_parcel() && sf_arch_syscall(SYS_tgkill, (uintptr_t)getpid(),
                                                      (uintptr_t)parcel->thread, 0, 0) == -ESRCH)
            free_parcel(parcel);
        else
            push_retired(parcel);
    }
}

static void retire(void *unused)
{
    (void)unused;
    sf_collector_remove_thread();
    free_retired();
    /* The wait may be long, so give back the depths of the unsafe stack now. */
    const struct sf_stack *unsafe = &sf_thread.own.stacks[SF_UNSAFE];
    size_t spare = sf_unsafe_pointer() - unsafe->low;
    if (spare <= unsafe->size)
        sf_pages_change(SF_UNSAFE, unsafe->low, sf_round_down(spare, sf_page_size()),
                        SF_PAGES_DISCARD);
    push_retired(repack_own_parcel());
}

SF_NOINLINE static void record_stacks(const struct parcel *parcel)
{
    /* A signal that came before a new thread's first step has made it stacks of its own. */
    struct parcel *earlier = own_parcel() ? repack_own_parcel() : NULL;
    sfiber *own = &sf_thread.own;
    for (unsigned kind = SF_UNSAFE; kind < SF_STACK_KINDS; kind++)
        own->stacks[kind] = parcel->stacks.of[kind];
    if (earlier) {
        earlier->alternate = (struct sf_extra_stacks){0};
        free_parcel(earlier);
    }
    /* The key is among the first, for which glibc needs no memory. */
    pthread_setspecific(retirement_key, own);
    sf_collector_add_thread();
}

/* Only for SF_UNINSTRUMENTED callers, with signals blocked. `shadow` is hidden. */
SF_INLINE void move_to(uintptr_t unsafe, uintptr_t shadow, size_t shadow_size)
{
    sf_set_unsafe_pointer(unsafe);
#if SF_SHADOW_STACK
    sf_arch_set_shadow_pointer(shadow, sf_secret);
#endif
    sf_thread.own.context.mark = shadow;
    sf_thread.own.context.shadow_size = shadow_size;
    if (!sf_running.fiber)
        sf_thread_enter_own_fiber();
}

SF_INLINE void move_to_parcel(const struct parcel *parcel)
{
    const struct sf_stack *unsafe = &parcel->stacks.of[SF_UNSAFE];
    const struct sf_stack *last = &parcel->stacks.of[SF_STACK_KINDS - 1];
    move_to(sf_stack_high(unsafe), last->low, last->size);
    record_stacks(parcel);
}

static size_t limit_of(__rlimit_resource_t resource, size_t if_unlimited)
{
    struct rlimit limit;
    bool is_known = getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
    return is_known ? limit.rlim_cur : if_unlimited;
}

/*
 * The size of the first thread's stack, and glibc's default for others. That stack counts against
 * the limits on memory only as it grows, but these count at once, so they take a small share.
 */
static size_t size_for_own_stacks(void)
{
    size_t memory = sf_clamp(limit_of(RLIMIT_AS, SIZE_MAX), 0, limit_of(RLIMIT_DATA, SIZE_MAX));
    size_t most = sf_clamp(memory / 8, SIZE_USUAL, SIZE_MOST);
    return sf_clamp(limit_of(RLIMIT_STACK, SIZE_IF_UNLIMITED), 0, most);
}

SF_NOINLINE static struct parcel *make_own_parcel(void)
{
    if (!sf_secret) {
        sf_start_library();
        if (pthread_key_create(&retirement_key, retire) != 0)
            sf_fatal("no thread key is left to free shadow and unsafe stacks with");
    }
    int saved_errno = errno;
    struct parcel *parcel = make_parcel(size_for_own_stacks(), NULL, NULL);
    if (!parcel)
        sf_fatal("no memory for a thread's shadow and unsafe stacks");
    errno = saved_errno;
    return parcel;
}

SF_USED_BY_ASSEMBLY SF_UNINSTRUMENTED void sf_adopt_thread(void)
{
    /* The code that makes the stacks is instrumented itself, so it borrows from this frame. */
    uintptr_t shadow[128];
    _Alignas(16) char unsafe[2048];
    uint64_t mask = sf_block_signals();
    if (!sf_thread_has_stacks()) {
        move_to((uintptr_t)unsafe + sizeof(unsafe), (uintptr_t)shadow + sf_secret, sizeof(shadow));
        move_to_parcel(make_own_parcel());
    }
    sf_restore_signals(mask);
}

SF_NOINLINE static void *run_thread(const struct parcel *parcel)
{
    if (parcel->starts_masked)
        pthread_sigmask(SIG_SETMASK, &parcel->mask, NULL);
    return parcel->fn(parcel->arg);
}

SF_UNINSTRUMENTED static void *start_thread(void *parcel)
{
    uint64_t mask = sf_block_signals();
    move_to_parcel(parcel);
    sf_restore_signals(mask);
    return run_thread(parcel);
}

static struct parcel *make_parcel_for(const pthread_attr_t *attr, sfiber_fn *fn, void *arg)
{
    pthread_attr_t defaults;
    pthread_attr_init(&defaults);
    size_t size = 0;
    pthread_attr_getstacksize(attr ? attr : &defaults, &size);
    pthread_attr_destroy(&defaults);
    free_retired();
    return make_parcel(size, fn, arg);
}

/*
 * A signal before the thread's first step has to map stacks for its handler, and can report no
 * failure. So the thread starts with signals blocked. A caller's own attributes cannot be copied to
 * that end, and to block signals in the creator could deadlock a collector that stops it by one.
 */
static int create_masked(pthread_t *thread, struct parcel *parcel)
{
    pthread_attr_t attr;
    if (pthread_getattr_default_np(&attr) != 0)
        return EAGAIN;
    if (pthread_attr_getsigmask_np(&attr, &parcel->mask) == PTHREAD_ATTR_NO_SIGMASK_NP)
        pthread_sigmask(SIG_BLOCK, NULL, &parcel->mask);
    parcel->starts_masked = true;
    sigset_t all;
    sigfillset(&all);
    int error = pthread_attr_setsigmask_np(&attr, &all) != 0
                    ? EAGAIN
                    : SF_REAL(pthread_create)(thread, &attr, start_thread, parcel);
    pthread_attr_destroy(&attr);
    return error;
}

int SF_INTERPOSE(pthread_create)(pthread_t *thread, const pthread_attr_t *attr, sfiber_fn *fn,
                                 void *arg)
{
    struct parcel *parcel = make_parcel_for(attr, fn, arg);
    if (!parcel)
        return EAGAIN;
    int error = attr ? SF_REAL(pthread_create)(thread, attr, start_thread, parcel)
                     : create_masked(thread, parcel);
    if (error)
        free_parcel(parcel);
    return error;
}

/* An int and a pointer are returned in the same register, so one start function serves both. */
int SF_INTERPOSE(thrd_create)(thrd_t *thread, thrd_start_t fn, void *arg)
{
    struct parcel *parcel = make_parcel_for(NULL, (sfiber_fn *)(sfiber_any_fn *)fn, arg);
    if (!parcel)
        return thrd_nomem;
    int result = SF_REAL(thrd_create)(thread, (thrd_start_t)(sfiber_any_fn *)start_thread, parcel);
    if (result != thrd_success)
        free_parcel(parcel);
    return result;
}
