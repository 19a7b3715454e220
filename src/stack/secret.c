#include "stack/secret.h"

#include <errno.h>
#include <sys/random.h>

#include "base/fatal.h"

SF_USED_BY_ASSEMBLY __attribute__((section(".data.rel.ro"))) uintptr_t sf_secret;

#if SF_SHADOW_STACK
/* The name by which the code linked into each hardened module reads it. */
SFIBER_API extern uintptr_t sfiber_abi_secret __attribute__((alias("sf_secret")));
#endif

uint64_t sf_random(void)
{
    /* Through a pointer, which keeps x18 even before the library's own calls out are patched. */
    ssize_t (*volatile get)(void *, size_t, unsigned) = getrandom;
    uint64_t value = 0;
    while (get(&value, sizeof(value), 0) != (ssize_t)sizeof(value)) {
        if (errno != EINTR)
            sf_fatal("getrandom failed, so shadow stacks cannot be hidden");
    }
    return value;
}
