/* Time and deadlines. */
#ifndef SFIBER_CLOCK_H
#define SFIBER_CLOCK_H

#include <stdint.h>

#include <sfiber/base.h>

SFIBER_BEGIN_DECLS

/* Nanoseconds of CLOCK_MONOTONIC. */
typedef int64_t sfiber_time;

/* The deadline that never comes. */
#define SFIBER_NEVER INT64_MAX

/* A deadline that has passed: a call is tried, and does not wait. Not 0, which means a default. */
#define SFIBER_NOW INT64_C(1)

/**
 * sfiber_now - read the clock that deadlines use
 *
 * Returns: Nanoseconds of `CLOCK_MONOTONIC`.
 */
SFIBER_API sfiber_time sfiber_now(void);

/**
 * sfiber_after_ms - make a deadline some milliseconds from now
 *
 * Returns: The deadline; `SFIBER_NEVER` if it is too far to represent, and `SFIBER_NOW` if `ms` is
 * zero or negative.
 */
SFIBER_API sfiber_time sfiber_after_ms(int64_t ms);

/**
 * sfiber_after_ns - make a deadline some nanoseconds from now
 *
 * Returns: The deadline; `SFIBER_NEVER` if it is too far to represent, and `SFIBER_NOW` if `ns` is
 * zero or negative.
 */
SFIBER_API sfiber_time sfiber_after_ns(int64_t ns);

SFIBER_END_DECLS

#endif
