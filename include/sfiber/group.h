/* Groups: tasks that are waited for, and cancelled, together. */
#ifndef SFIBER_GROUP_H
#define SFIBER_GROUP_H

#include <stdint.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>
#include <sfiber/fiber.h>

SFIBER_BEGIN_DECLS

typedef struct sfiber_group sfiber_group;

/* A member of a group. A negative result is an error. */
typedef int sfiber_group_fn(void *arg);

/* For sfiber_group_attr.flags. */
#define SFIBER_GROUP_KEEP_GOING 0x1U

/**
 * sfiber_group_attr - options of a group
 *
 * `deadline` is for the whole group; 0 means none. If a member is still running when it passes, the
 * group is cancelled with the error `-ETIMEDOUT`.
 *
 * `flags` may hold `SFIBER_GROUP_KEEP_GOING`: a member's error is recorded, but does not cancel the
 * others.
 */
typedef struct sfiber_group_attr {
    sfiber_time deadline;
    unsigned flags;
    uint64_t reserved[4];
} sfiber_group_attr;

/**
 * sfiber_group_create - make an empty group
 *
 * Cancelling the calling task cancels the group, so groups nest. A group made behind a shield is
 * exempt from that, but not from the end of the runtime.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL          `out` is NULL, or `attr` is invalid.
 *   -ENOMEM          There is no memory.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_group_create(sfiber_group **out, const sfiber_group_attr *attr);

/**
 * sfiber_group_spawn - start a task in a group
 *
 * The member frees itself when it ends. If the group is cancelled, the member starts cancelled. Any
 * thread may call this.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL     `group` or `fn` is NULL, or `attr` is invalid.
 *   -ENOMEM     There is no memory for the task or its stacks.
 *   -ESHUTDOWN  The caller is outside the group's runtime, which has stopped, or `group` belongs to
 *               the parent of this process.
 */
SFIBER_API int sfiber_group_spawn(sfiber_group *group, const sfiber_attr *attr, sfiber_group_fn *fn,
                                  void *arg);

/**
 * sfiber_group_wait - wait until a group has no members
 *
 * If the wait itself times out or is cancelled, members may still be running;
 * sfiber_group_destroy() waits for them. An ordinary thread may call this, and blocks.
 *
 * Returns: 0, the group's first error, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT  `deadline` passed, or the group's own did.
 *   -ECANCELED  The caller is cancelled.
 *   -EDEADLK    The caller is a member.
 *   -EINVAL     `group` is NULL.
 *   -ESHUTDOWN  `group` belongs to the parent of this process.
 */
SFIBER_API int sfiber_group_wait(sfiber_group *group, sfiber_time deadline);

/**
 * sfiber_group_cancel - cancel a group's members, present and future
 *
 * Any thread may call this, and it never waits. NULL is ignored.
 */
SFIBER_API void sfiber_group_cancel(sfiber_group *group);

/**
 * sfiber_group_destroy - cancel a group, wait for its members and free it
 *
 * It waits even if the caller is cancelled, so members may use the caller's local variables. NULL
 * is ignored. A member that destroys its own group stops the program.
 */
SFIBER_API void sfiber_group_destroy(sfiber_group *group);

SFIBER_END_DECLS

#endif
