/* A hardened library with two versions of one function. */
#include <stdio.h>

__asm__(".symver first_edition, edition@FIRST\n.symver second_edition, edition@@SECOND");

int first_edition(void)
{
    return snprintf(NULL, 0, "%d", 1);
}

int second_edition(void)
{
    return snprintf(NULL, 0, "%d", 22);
}
