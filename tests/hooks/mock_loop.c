/* An event loop with a list of frames like Asio's, and many other thread-local variables. */
#include <pthread.h>
#include <sys/epoll.h>

struct frame {
    const void *scheduler;
    void *local;
    struct frame *outer;
};

static const char *const type_info[] = {NULL, "N4asio6detail9schedulerE"};
static const void *const virtual_table[] = {type_info, NULL};
static const void *const scheduler = &virtual_table[1];

static __thread struct frame *volatile running;
static __thread volatile char scratch[1 << 16];

static struct frame *replace_head(const pthread_key_t *key, struct frame *frame)
{
    struct frame *old = key ? pthread_getspecific(*key) : running;
    if (key)
        pthread_setspecific(*key, frame);
    else
        running = frame;
    return old;
}

/* The head is `key`, if there is one. Returns whether the list held its own frames, and no other.
 */
__attribute__((visibility("default"))) int run_loop(int epoll, const pthread_key_t *key)
{
    struct epoll_event event;
    struct frame outer = {&scheduler, &key, NULL};
    struct frame inner = {&scheduler, &key, &outer};
    outer.outer = replace_head(key, &inner);
    scratch[epoll] = 1;
    epoll_wait(epoll, &event, 1, -1);
    return replace_head(key, outer.outer) == &inner && inner.outer == &outer && !outer.outer;
}
