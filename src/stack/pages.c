#include "stack/pages.h"

#include <errno.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "stack/secret.h"

#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#endif

#define STACK_MAPPING (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK)
#define RANDOM_TRIES 64

size_t sf_page_size(void)
{
    return (size_t)getpagesize();
}

static uintptr_t key_of(enum sf_stack_kind kind)
{
    return kind == SF_SHADOW ? sf_secret : 0;
}

/*
 * Between an eighth and a half of the address space: the kernel puts programs, heaps and its own
 * choice of mappings below or above that. The first stack, where AT_RANDOM points, is at the top.
 */
static void *map_at_random(size_t size)
{
    uintptr_t space = (uintptr_t)1 << (64 - __builtin_clzl(getauxval(AT_RANDOM)));
    for (int try = 0; try < RANDOM_TRIES; try++) {
        uintptr_t offset = sf_random() % (space / 2 - space / 8);
        void *wanted = (void *)sf_round_down(space / 8 + offset, sf_page_size());
        void *start = mmap(wanted, size, PROT_NONE, STACK_MAPPING | MAP_FIXED_NOREPLACE, -1, 0);
        if (start == wanted)
            return start;
        if (start != MAP_FAILED)
            munmap(start, size); /* Old kernels and qemu take the address as a hint. */
        else if (errno != EEXIST)
            break;
    }
    return MAP_FAILED;
}

SF_NOINLINE static uintptr_t map(enum sf_stack_kind kind, size_t size)
{
    void *start =
        kind == SF_SHADOW ? map_at_random(size) : mmap(NULL, size, PROT_NONE, STACK_MAPPING, -1, 0);
    if (start == MAP_FAILED)
        return 0;
    /* EINVAL: the kernel has no huge pages to keep out. */
    if (madvise(start, size, MADV_NOHUGEPAGE) != 0 && errno != EINVAL) {
        munmap(start, size);
        return 0;
    }
    return (uintptr_t)start + key_of(kind);
}

uintptr_t sf_pages_map(enum sf_stack_kind kind, size_t size)
{
    uintptr_t start = map(kind, size);
    if (kind == SF_SHADOW)
        sf_forget_plain_pointers();
    return start;
}

SF_NOINLINE static int apply(enum sf_stack_kind kind, uintptr_t start, size_t size,
                             enum sf_page_change change)
{
    void *plain = (void *)(start - key_of(kind));
    switch (change) {
    case SF_PAGES_OPEN:
        return mprotect(plain, size, PROT_READ | PROT_WRITE);
    case SF_PAGES_CLOSE:
        return mprotect(plain, size, PROT_NONE);
    case SF_PAGES_GUARD:
        return madvise(plain, size, MADV_GUARD_INSTALL);
    case SF_PAGES_DISCARD:
        return madvise(plain, size, MADV_DONTNEED);
    case SF_PAGES_UNMAP:
        return munmap(plain, size);
    /* Raw, as the sanitizers replace some of libc's with nothing. */
    case SF_PAGES_LOCK:
        return (int)syscall(SYS_mlock2, plain, size, MLOCK_ONFAULT);
    case SF_PAGES_UNLOCK:
        return (int)syscall(SYS_munlock, plain, size);
    }
    return -1;
}

bool sf_pages_change(enum sf_stack_kind kind, uintptr_t start, size_t size,
                     enum sf_page_change change)
{
    bool done = apply(kind, start, size, change) == 0;
    if (kind == SF_SHADOW)
        sf_forget_plain_pointers();
    return done;
}

SF_NOINLINE static int find_resident(enum sf_stack_kind kind, uintptr_t start, size_t size,
                                     unsigned char *pages)
{
    return mincore((void *)(start - key_of(kind)), size, pages);
}

bool sf_pages_find_resident(enum sf_stack_kind kind, uintptr_t start, size_t size,
                            unsigned char *pages)
{
    bool done = find_resident(kind, start, size, pages) == 0;
    if (kind == SF_SHADOW)
        sf_forget_plain_pointers();
    return done;
}
