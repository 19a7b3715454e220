/* The headers would rename mmap() to mmap64(), and both are defined here. */
#undef _FILE_OFFSET_BITS

#include "faults.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void __libc_free(void *block);

struct faults faults;

static bool fails(enum call call)
{
    if (!(faults.failing & 1U << call) || faults.successes-- > 0)
        return false;
    if (!faults.lasting)
        faults.failing = 0;
    faults.failures++;
    errno = ENOMEM;
    return true;
}

void *mmap(void *address, size_t size, int protection, int flags, int fd, off_t offset)
{
    if (fails(CALL_MMAP))
        return MAP_FAILED;
    void *start = (void *)syscall(SYS_mmap, address, size, protection, flags, fd, offset);
    if (start != MAP_FAILED && !(flags & MAP_FIXED))
        faults.mapped_bytes += (long)size;
    return start;
}

/* What a program built with _FILE_OFFSET_BITS=64 calls. */
void *mmap64(void *address, size_t size, int protection, int flags, int fd, off64_t offset)
    __attribute__((alias("mmap")));

int munmap(void *start, size_t size)
{
    if (fails(CALL_MUNMAP) || syscall(SYS_munmap, start, size) != 0)
        return -1;
    faults.mapped_bytes -= (long)size;
    return 0;
}

int madvise(void *start, size_t size, int advice)
{
    return fails(CALL_MADVISE) ? -1 : (int)syscall(SYS_madvise, start, size, advice);
}

int mprotect(void *start, size_t size, int protection)
{
    return fails(CALL_MPROTECT) ? -1 : (int)syscall(SYS_mprotect, start, size, protection);
}

static void *counted(void *block)
{
    faults.blocks += block != NULL;
    return block;
}

void *malloc(size_t size)
{
    return fails(CALL_MALLOC) ? NULL : counted(__libc_malloc(size));
}

void *calloc(size_t count, size_t size)
{
    return fails(CALL_MALLOC) ? NULL : counted(__libc_calloc(count, size));
}

void free(void *block)
{
    faults.blocks -= block != NULL;
    __libc_free(block);
}
