/* Opens the regular files of one folder, and nothing outside it. */
#ifndef EXAMPLES_HTTP_FOLDER_H
#define EXAMPLES_HTTP_FOLDER_H

#include <limits.h>
#include <sys/types.h>

struct folder {
    int fd;
    char path[PATH_MAX]; /* absolute, with no links and no slash at the end */
};

/* Returns 0, or a negative errno value. */
int folder_init(struct folder *folder, const char *path);

/*
 * Opens `path`, which starts with a slash, from a task. Links are followed if they end inside the
 * folder. Returns a descriptor, or a negative errno value: -EISDIR for a folder, and -ENOENT for
 * whatever lies outside or is no regular file.
 */
int folder_open(const struct folder *folder, const char *path, off_t *size);

#endif
