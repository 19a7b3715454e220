/* Children that run on their parent's stacks. jumps.S has the rest of vfork. */
#include <errno.h>
#include <sched.h>

#include "abi/stubs.h"
#include "base/fatal.h"

SF_USED_BY_ASSEMBLY long sf_vfork_failed(long result)
{
    errno = (int)-result;
    return -1;
}

int SF_INTERPOSE(clone)(int (*fn)(void *), void *stack, int flags, void *arg, pid_t *parent_id,
                        void *tls, pid_t *child_id)
{
    /* With its own TLS, the caller has taken libc's place and answers for the child. */
    if (flags & CLONE_SETTLS)
        return SF_REAL(clone)(fn, stack, flags, arg, parent_id, tls, child_id);
    if ((flags & CLONE_VM) && !(flags & CLONE_VFORK)) {
        sf_report("clone with CLONE_VM would share the shadow and unsafe stacks: use a thread");
        errno = EINVAL;
        return -1;
    }
    uintptr_t unsafe = sf_unsafe_pointer();
    int child = SF_REAL(clone)(SFIBER_CALLBACK(fn), stack, flags, arg, parent_id, tls, child_id);
    sf_set_unsafe_pointer(unsafe);
    return child;
}
