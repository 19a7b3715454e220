/* One-line reports on standard error. Safe in a signal handler, and on a nearly full stack. */
#ifndef SF_BASE_FATAL_H
#define SF_BASE_FATAL_H

/* Prints "sfiber: ", the text and a newline. The format knows %s, %d, %u, %zu and %p. */
__attribute__((format(printf, 1, 2), cold)) void sf_report(const char *format, ...);

/* Reports, then aborts. */
__attribute__((format(printf, 1, 2), cold, noreturn)) void sf_fatal(const char *format, ...);

#endif
