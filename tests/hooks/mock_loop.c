/* An event loop with a thread-local list of frames, and many other variables. */
#include <sys/epoll.h>

struct loop {
    struct loop *outer;
};

static __thread struct loop *volatile running;
static __thread volatile char scratch[1 << 16];

/* Returns whether the list was as it had left it. */
__attribute__((visibility("default"))) int run_loop(int epoll, int ms)
{
    struct loop own = {running};
    struct epoll_event event;
    running = &own;
    scratch[ms] = 1;
    epoll_wait(epoll, &event, 1, ms);
    int intact = running == &own;
    running = own.outer;
    return intact;
}
