/* Where a hooked call came from. */
#ifndef SF_HOOKS_CALLER_H
#define SF_HOOKS_CALLER_H

#include <link.h>
#include <stdbool.h>

/* The program or a shared library. */
struct sf_object {
    struct link_map *map;     /* NULL for code that is in none */
    const Elf64_Ehdr *header; /* not valid for the program, which may be mapped in pieces */
};

/* The object whose code called the hook that is running. */
struct sf_object sf_calling_object(void);

/* Whether that is a library that aborts when a wait fails with anything but EINTR. */
bool sf_caller_accepts_only_eintr(void);

#endif
