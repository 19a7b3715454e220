/*
 * Thread-local lists of stack frames, as Asio and Python keep. A function links a local to the head
 * of such a list, and puts the old head back as it returns. That holds only if the functions of a
 * thread return in the reverse order of their calls.
 *
 * So the first task to have frames in a list may park. One that links its own to those may not, and
 * has therefore taken them out again before the first goes on. Any other thread-local pointer into
 * a stack keeps no task from parking.
 */
#ifndef SF_HOOKS_FRAME_LISTS_H
#define SF_HOOKS_FRAME_LISTS_H

#include <stdbool.h>
#include <stdint.h>

/* A word of the thread's that points into a task's stack. */
struct sf_list_head {
    uintptr_t place; /* its address, or the number of its pthread key */
    uintptr_t frame;
};

struct sf_list_heads {
    unsigned count;
    struct sf_list_head of[6];
};

/*
 * Adds those that point into the calling task's stack. The first looks at pthread keys and at the
 * thread-local variables of the objects that were loaded at start-up, unless they are large. The
 * second looks at all those of the object that called the hook.
 */
void sf_heads_find(struct sf_list_heads *heads);
void sf_heads_find_in_caller(struct sf_list_heads *heads);

/* Whether one of the lists goes on into the stack of a task that is parked. */
bool sf_heads_lead_to_parked_task(const struct sf_list_heads *heads);

/* Round the time in which the calling task may be parked. */
void sf_heads_publish(const struct sf_list_heads *heads);
void sf_heads_withdraw(const struct sf_list_heads *heads);

#endif
