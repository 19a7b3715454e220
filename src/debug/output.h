#ifndef SF_DEBUG_OUTPUT_H
#define SF_DEBUG_OUTPUT_H

#include <stddef.h>

/* Writes all of it, blocking the thread, with no SIGPIPE. Safe in a signal handler. 0 or -errno. */
int sf_output(int fd, const char *data, size_t length);

#endif
