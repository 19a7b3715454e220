/* From libc's error convention to ours. */
#ifndef SF_IO_RESULT_H
#define SF_IO_RESULT_H

#include <errno.h>
#include <sys/types.h>

static inline int sf_result(int value)
{
    return value < 0 ? -errno : value;
}

static inline ssize_t sf_size_result(ssize_t value)
{
    return value < 0 ? -errno : value;
}

#endif
