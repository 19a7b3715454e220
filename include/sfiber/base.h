/* What every other sfiber header builds on. */
#ifndef SFIBER_BASE_H
#define SFIBER_BASE_H

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SFIBER_VERSION_MAJOR 1
#define SFIBER_VERSION_MINOR 2
#define SFIBER_VERSION_PATCH 0

#define SFIBER_API __attribute__((visibility("default")))

#ifdef __cplusplus
#define SFIBER_BEGIN_DECLS extern "C" {
#define SFIBER_END_DECLS }
#else
#define SFIBER_BEGIN_DECLS
#define SFIBER_END_DECLS
#endif

/* Negated, the result of a call that needs a task and was made outside one. */
#define SFIBER_ENOTASK ESRCH

SFIBER_BEGIN_DECLS

/* The function that a fiber or a task runs. */
typedef void *sfiber_fn(void *arg);

/**
 * sfiber_strerror - describe an error
 *
 * Takes a result of any sfiber call as it was returned, that is, negative. Unlike strerror(3) it
 * knows `-SFIBER_ENOTASK`, and is safe on any thread and in a signal handler.
 *
 * Returns: A constant string in English.
 */
SFIBER_API const char *sfiber_strerror(int error);

/**
 * sfiber_version - get the version of the library in use
 *
 * The macros `SFIBER_VERSION_MAJOR`, `SFIBER_VERSION_MINOR` and `SFIBER_VERSION_PATCH` give the
 * version that the program was compiled against.
 *
 * Returns: A constant string such as "1.0.0".
 */
SFIBER_API const char *sfiber_version(void);

#ifdef __has_feature
#if __has_feature(shadow_call_stack) || __has_feature(safe_stack)
#define SFIBER_INSTRUMENTED_
#endif
#endif

#ifdef SFIBER_INSTRUMENTED_
/* Only sfiber-hardened defines this, so a link to plain sfiber fails and names the cause. */
SFIBER_API void sfiber_instrumented_code_must_link_sfiber_hardened(void);
__attribute__((used, retain)) static void (*const sfiber_link_check_)(void) =
    sfiber_instrumented_code_must_link_sfiber_hardened;
#endif

SFIBER_END_DECLS

#endif
