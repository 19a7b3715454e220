/* The kernel is given a stub in place of each handler, and the program never sees the stub. */
#include <errno.h>

#include "abi/stubs.h"
#include "abi/thread_stacks.h"
#include "stack/secret.h"

SF_INLINE bool is_on(const struct sf_stack *stack, uintptr_t pointer)
{
    return stack->size && pointer - stack->low <= stack->size;
}

SF_INLINE bool is_first_on_alternate_stack(void)
{
    return (uintptr_t)__builtin_frame_address(0) - sf_alternate.start < sf_alternate.size &&
           !is_on(&sf_alternate.stacks.of[SF_UNSAFE], sf_unsafe_pointer());
}

/*
 * An alternate stack is for when the others are full, so a handler on it leaves those too. The
 * order of the steps keeps a nested handler off live frames: it moves only if the unsafe pointer
 * has not, and it pushes at the mark whenever x18 is on another stack.
 */
SF_INLINE void call_on_alternate_stacks(int number, siginfo_t *info, void *context,
                                        sf_handler_fn *handler)
{
    const struct sf_stack *unsafe = &sf_alternate.stacks.of[SF_UNSAFE];
    uintptr_t old_unsafe = sf_unsafe_pointer();
    sf_set_unsafe_pointer(sf_stack_high(unsafe));
#if SF_SHADOW_STACK
    const struct sf_stack *shadow = &sf_alternate.stacks.of[SF_SHADOW];
    struct sf_context *fiber = &sf_running.fiber->context;
    uintptr_t old_mark = fiber->mark;
    uintptr_t old_shadow = sf_arch_shadow_pointer(sf_secret);
    bool x18_was_kept = is_on(&sf_running.fiber->stacks[SF_SHADOW], old_shadow);
    sf_thread.interrupted_shadow = x18_was_kept ? old_shadow : old_mark;
    sf_thread.handler_shadow = *shadow;
    if (fiber->shadow_size < shadow->size)
        fiber->shadow_size = shadow->size;
    fiber->mark = shadow->low;
    sf_arch_set_shadow_pointer(shadow->low, sf_secret);
#endif
    sf_arch_call_handler(number, info, context, handler);
#if SF_SHADOW_STACK
    sf_arch_set_shadow_pointer(old_shadow, sf_secret);
    fiber->mark = old_mark;
#endif
    sf_set_unsafe_pointer(old_unsafe);
}

SF_USED_BY_ASSEMBLY SF_UNINSTRUMENTED void sf_handle_signal(int number, siginfo_t *info,
                                                            void *context, sf_handler_fn *handler)
{
    if (!sf_thread_has_stacks())
        sf_adopt_thread();
    sf_thread.interrupted_unsafe = sf_unsafe_pointer();
    if (is_first_on_alternate_stack())
        call_on_alternate_stacks(number, info, context, handler);
    else
        sf_arch_call_handler(number, info, context, handler);
}

static sighandler_t wrap(sighandler_t handler)
{
    if (handler == SIG_DFL || handler == SIG_IGN || handler == SIG_HOLD || handler == SIG_ERR)
        return handler;
    return (sighandler_t)sf_stub(sf_route_signal, (uintptr_t)handler);
}

static sighandler_t unwrap(sighandler_t handler)
{
    return (sighandler_t)sf_stub_undo(sf_route_signal, (uintptr_t)handler);
}

int SF_INTERPOSE(sigaction)(int number, const struct sigaction *action, struct sigaction *old)
{
    struct sigaction wrapped;
    if (action) {
        wrapped = *action;
        wrapped.sa_handler = wrap(action->sa_handler);
    }
    int result = SF_REAL(sigaction)(number, action ? &wrapped : NULL, old);
    if (result == 0 && old)
        old->sa_handler = unwrap(old->sa_handler);
    return result;
}

int SF_INTERPOSE(__sigaction)(int number, const struct sigaction *action, struct sigaction *old)
{
    return sf_interposed_sigaction(number, action, old);
}

#define LIKE_SIGNAL(name)                                                                          \
    sighandler_t SF_INTERPOSE(name)(int number, sighandler_t handler)                              \
    {                                                                                              \
        return unwrap(((__typeof__(&signal))sf_real_##name)(number, wrap(handler)));               \
    }
LIKE_SIGNAL(signal)
LIKE_SIGNAL(bsd_signal)
LIKE_SIGNAL(ssignal)
LIKE_SIGNAL(sysv_signal)
LIKE_SIGNAL(__sysv_signal)
LIKE_SIGNAL(sigset)

/* They only ever grow, and go with the thread. */
static int grow_alternate_stacks(size_t size)
{
    const struct sf_stack *unsafe = &sf_alternate.stacks.of[SF_UNSAFE];
    if (size <= unsafe->size)
        return 0;
    if (is_on(unsafe, sf_unsafe_pointer()))
        return EPERM;
    struct sf_extra_stacks larger;
    if (sf_extra_stacks_map(&larger, size) != 0)
        return ENOMEM;
    sf_extra_stacks_unmap(&sf_alternate.stacks);
    sf_alternate.stacks = larger;
    return 0;
}

int SF_INTERPOSE(sigaltstack)(const stack_t *stack, stack_t *old)
{
    if (!stack)
        return SF_REAL(sigaltstack)(NULL, old);
    uintptr_t start = (uintptr_t)stack->ss_sp;
    size_t size = stack->ss_flags & SS_DISABLE ? 0 : stack->ss_size;
    uint64_t mask = sf_block_signals();
    int result = -1;
    int error = grow_alternate_stacks(size);
    if (error)
        errno = error;
    else
        result = SF_REAL(sigaltstack)(stack, old);
    if (result == 0) {
        sf_alternate.start = start;
        sf_alternate.size = size;
    }
    sf_restore_signals(mask);
    return result;
}
