/*
 * The thread-local lists of stack frames that Asio and Python keep. A function links a local to the
 * head of such a list, and puts the old head back as it returns. That holds only if the functions
 * of a thread return in the reverse order of their calls.
 *
 * Other lists are left alone. From outside they look just like a worker's list of connections, or
 * its queue of waiters, which tasks share on purpose.
 */
#ifndef SF_HOOKS_FRAME_LISTS_H
#define SF_HOOKS_FRAME_LISTS_H

#include <stdbool.h>
#include <stdint.h>

/* The calling task's part of each of Asio's lists. */
struct sf_asio_frames {
    unsigned count;
    bool has_loop;
    struct sf_asio_part {
        uintptr_t head; /* its address, or the number of its pthread key */
        struct sf_asio_frame *first, *last;
    } of[6];
};

/*
 * Takes them out of the lists, for the time in which the task may be parked. It looks at pthread
 * keys and at the thread-local variables of the objects that were loaded at start-up, unless they
 * are large. For the wait of an event loop it also looks at those of the hook's caller.
 */
void sf_asio_unlink(struct sf_asio_frames *frames, bool is_loop);
void sf_asio_relink(const struct sf_asio_frames *frames);

/*
 * The thread's PyThreadState, if the calling task is running Python code with it; otherwise NULL.
 * There is more than a list in it, so only one such task may be parked at a time.
 */
const void *sf_python_state_in_use(void);

#endif
