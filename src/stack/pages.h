/* The system calls on stack memory. For SF_SHADOW every address here is a hidden one. */
#ifndef SF_STACK_PAGES_H
#define SF_STACK_PAGES_H

#include "stack/stack.h"

enum sf_page_change {
    SF_PAGES_OPEN,    /* Make readable and writable. */
    SF_PAGES_CLOSE,   /* Make inaccessible, by mprotect. */
    SF_PAGES_GUARD,   /* Make inaccessible, by MADV_GUARD_INSTALL. */
    SF_PAGES_DISCARD, /* Give the memory back; guards stay. Locked memory refuses. */
    SF_PAGES_UNMAP,
    SF_PAGES_LOCK, /* Keep pages in memory once they are there, and bring none in. */
    SF_PAGES_UNLOCK,
};

/* Maps `size` inaccessible bytes; shadow pages at a random address. 0 on failure. */
uintptr_t sf_pages_map(enum sf_stack_kind kind, size_t size);

bool sf_pages_change(enum sf_stack_kind kind, uintptr_t start, size_t size,
                     enum sf_page_change change);

/* Sets bit 0 of a byte of `pages` for each page that is in memory, as mincore(2) does. */
bool sf_pages_find_resident(enum sf_stack_kind kind, uintptr_t start, size_t size,
                            unsigned char *pages);

#endif
