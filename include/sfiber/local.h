/* Task-local storage. */
#ifndef SFIBER_LOCAL_H
#define SFIBER_LOCAL_H

#include <sfiber/base.h>

SFIBER_BEGIN_DECLS

typedef struct sfiber_key sfiber_key;

/* The most keys that can exist at once. */
#define SFIBER_KEYS_MAX 1024

/**
 * sfiber_key_create - make a key under which each task can keep a pointer
 *
 * When a task's function has returned, `destructor`, unless it is NULL, is called in that task with
 * the task's value, if that is not NULL. It runs behind a shield and may wait. Values that
 * destructors set are destroyed in turn, for four rounds in all. A key belongs to the process, not
 * to a runtime.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` is NULL.
 *   -EAGAIN  `SFIBER_KEYS_MAX` keys exist.
 */
SFIBER_API int sfiber_key_create(sfiber_key **out, void (*destructor)(void *value));

/**
 * sfiber_key_destroy - free a key
 *
 * Values that tasks still hold under it are forgotten, not destroyed. NULL is ignored.
 */
SFIBER_API void sfiber_key_destroy(sfiber_key *key);

/**
 * sfiber_key_get - read the calling task's value
 *
 * Returns: The value, or NULL if none is set or the caller is not a task.
 */
SFIBER_API void *sfiber_key_get(const sfiber_key *key);

/**
 * sfiber_key_set - set the calling task's value
 *
 * The value that it replaces is not destroyed.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL          `key` is NULL or has been destroyed.
 *   -ENOMEM          There is no memory.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_key_set(const sfiber_key *key, void *value);

SFIBER_END_DECLS

#endif
