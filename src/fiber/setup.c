#include "fiber/setup.h"

#include <pthread.h>
#include <unistd.h>

#include "base/resident.h"
#include "fiber/undo.h"
#include "stack/region.h"

/* Null unless the program has a C++ runtime. */
__attribute__((weak, visibility("default"))) struct sf_exceptions *__cxa_get_globals(void);

static pthread_key_t exit_key;
static bool has_exit_key;
static uint64_t last_id;

static void tear_down(void *unused)
{
    (void)unused;
    /* musl does not unwind a thread that exits, and glibc only the fiber that was running. */
    sf_undo_all(sf_running.fiber);
    sf_undo_all(&sf_thread.own);
    sf_cache_close(&sf_thread.cache);
    sf_thread_drop_signal_stack();
    sf_regions_lock();
    sf_list_remove(&sf_thread.in_threads);
    sf_regions_unlock();
}

static void keep_only_this_thread(void)
{
    bool listed = sf_thread.id && !sf_list_empty(&sf_thread.in_threads);
    sf_thread.tid = gettid();
    sf_list_init(&sf_threads);
    if (listed)
        sf_list_push_back(&sf_threads, &sf_thread.in_threads);
    sf_regions_unlock();
}

static void set_up_process(void)
{
    sf_arch_detect();
    sf_sanitizers_detect();
    has_exit_key = pthread_key_create(&exit_key, tear_down) == 0;
}

/* Another constructor may need a fiber first, so each thread makes sure of this too. */
static void set_up_process_once(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, set_up_process);
}

/* sfiber-hardened stops the program if it cannot register a callback: not in sfiber_create(). */
__attribute__((constructor)) static void register_callbacks(void)
{
    sf_stay_resident();
    set_up_process_once();
    pthread_atfork(sf_regions_lock, sf_regions_unlock, keep_only_this_thread);
}

void sf_thread_set_up(void)
{
    set_up_process_once();

    struct sf_thread *thread = &sf_thread;
    if (!sf_running.fiber)
        sf_thread_enter_own_fiber();
    if (__cxa_get_globals)
        sf_running.exceptions = __cxa_get_globals();
    thread->running = &sf_running;
    thread->tid = gettid();
    sf_list_init(&thread->own.children);
    sf_list_init(&thread->own.sibling);
    sf_list_init(&thread->in_threads);

    /* With no way to learn of its end, a thread works all the same, but keeps nothing. */
    bool learns_of_end = has_exit_key && pthread_setspecific(exit_key, thread) == 0;
    thread->cache.open = learns_of_end;
    sf_regions_lock();
    thread->id = last_id += 2;
    if (learns_of_end)
        sf_list_push_back(&sf_threads, &thread->in_threads);
    sf_regions_unlock();

    thread->gate = sf_sanitizers_present ? SF_GATE_SHUT : sf_arch_open_gate(thread->id);
    sf_fiber_bind(&thread->own, thread->id);
    if (sf_sanitizers_present)
        sf_sanitizers_add_thread(&thread->own);
}
