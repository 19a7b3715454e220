#include "http/folder.h"

#include <errno.h>
#include <fcntl.h>
#include <sfiber.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct lookup {
    const struct folder *folder;
    const char *path;
    int result; /* a descriptor, or a negative errno value */
    off_t size;
};

int folder_init(struct folder *folder, const char *path)
{
    if (!realpath(path, folder->path))
        return -errno;
    folder->fd = open(folder->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (folder->fd < 0)
        return -errno;
    if (strcmp(folder->path, "/") == 0)
        folder->path[0] = '\0';
    return 0;
}

/*
 * Opens one name at a time and follows no link, so that a link made since realpath() looked cannot
 * lead outside. (openat2 does this in one call, but older kernels and qemu-user lack it.)
 */
static int open_beneath(int root, char *path)
{
    int parent = root;
    for (;;) {
        const char *name = strsep(&path, "/");
        /* Without O_NONBLOCK, opening a FIFO would wait for a writer. */
        int flags = path ? O_PATH | O_DIRECTORY : O_RDONLY | O_NONBLOCK | O_NOCTTY;
        int fd = openat(parent, name, flags | O_NOFOLLOW | O_CLOEXEC);
        if (fd < 0)
            fd = errno == ENXIO ? -ENOENT : -errno; /* ENXIO: a socket */
        if (parent != root)
            close(parent);
        if (fd < 0 || !path)
            return fd;
        parent = fd;
    }
}

static int open_inside(const struct folder *folder, const char *path)
{
    char joined[PATH_MAX], real[PATH_MAX];
    if (snprintf(joined, sizeof joined, "%s%s/", folder->path, path) >= (int)sizeof joined)
        return -ENAMETOOLONG;
    if (strstr(joined, "/../")) /* even a detour would tell what exists outside */
        return -ENOENT;
    joined[strlen(joined) - 1] = '\0';
    if (!realpath(joined, real))
        return -errno;

    size_t prefix = strlen(folder->path);
    if (strcmp(real, folder->path) == 0)
        return -EISDIR;
    if (strncmp(real, folder->path, prefix) != 0 || real[prefix] != '/')
        return -ENOENT;
    return open_beneath(folder->fd, real + prefix + 1);
}

static void *look_up(void *arg)
{
    struct lookup *lookup = arg;
    int fd = lookup->result = open_inside(lookup->folder, lookup->path);
    if (fd < 0)
        return NULL;

    struct stat status;
    if (fstat(fd, &status) < 0)
        lookup->result = -errno;
    else if (S_ISREG(status.st_mode))
        lookup->size = status.st_size;
    else
        lookup->result = S_ISDIR(status.st_mode) ? -EISDIR : -ENOENT;
    if (lookup->result < 0)
        close(fd);
    return NULL;
}

int folder_open(const struct folder *folder, const char *path, off_t *size)
{
    /* Each step may wait for the disk, so all of them make one trip to the blocking pool. */
    struct lookup lookup = {.folder = folder, .path = path};
    int err = sfiber_call_blocking(look_up, &lookup, NULL, NULL, SFIBER_NEVER);
    *size = lookup.size;
    return err < 0 ? err : lookup.result;
}
