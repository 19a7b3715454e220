/* A signal handler that is left by a jump has ended, though it never returns. */
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#include "arch/context.h"
#include "hooks/handlers.h"
#include "hooks/libc.h"

/* The stack pointer that setjmp() saved, still mixed with glibc's secret. */
static uintptr_t scrambled_sp(const struct __jmp_buf_tag *buffer)
{
    uintptr_t saved = (uintptr_t)buffer->__jmpbuf[SF_JUMP_SP_INDEX];
    return saved >> SF_JUMP_ROTATION | saved << (-SF_JUMP_ROTATION & 63);
}

/* Not sfiber-hardened's, if that came first: it would undo what its longjmp() has prepared. */
SF_LIBC_ENTRY(_setjmp);

/* The secret is worked out each time, so that no copy of it stays in memory. */
static SF_NOINLINE uintptr_t target_of(const struct __jmp_buf_tag *buffer)
{
    jmp_buf known;
    ((int (*)(jmp_buf))sf_libc_function(&sf_libc__setjmp))(known);
    uintptr_t target = scrambled_sp(buffer) ^ scrambled_sp(known) ^ sf_stack_pointer();
    explicit_bzero(known, sizeof known);
    return target;
}

/*
 * A jump stays in a handler if it lands between the present frame and the handler's top. If the
 * present frame is above that top, a later handler has moved to an alternate stack.
 */
static void end_handlers_left_for(uintptr_t target)
{
    uintptr_t here = (uintptr_t)__builtin_frame_address(0);
    unsigned depth = 0;
    for (unsigned i = 0; i < sf_handlers_running && i < SF_HANDLERS_TRACKED; i++) {
        uintptr_t top = sf_handler_tops[i];
        if (target < top && (target >= here || here > top))
            depth = i + 1;
    }
    while (depth < SF_HANDLERS_TRACKED && sf_handlers_running > depth)
        sf_handler_end();
}

#define HOOK_JUMP(name)                                                                            \
    SF_HOOK(void, name, struct __jmp_buf_tag *buffer, int value)                                   \
    {                                                                                              \
        if (sf_handlers_running)                                                                   \
            end_handlers_left_for(target_of(buffer));                                              \
        SF_LIBC(name)(buffer, value);                                                              \
    }
HOOK_JUMP(longjmp)
HOOK_JUMP(_longjmp)
HOOK_JUMP(siglongjmp)
HOOK_JUMP(__longjmp_chk)

typedef int swap_fn(ucontext_t *from, const ucontext_t *to);

/* If it returns, the handlers that it left are running again. */
static SF_NOINLINE int swap_in_handler(swap_fn *swap, ucontext_t *from, const ucontext_t *to)
{
    uintptr_t tops[SF_HANDLERS_TRACKED];
    unsigned count = sf_handlers_running;
    memcpy(tops, sf_handler_tops, sizeof tops);
    if (to)
        end_handlers_left_for(sf_interrupted_sp(to));
    int result = swap(from, to);
    for (unsigned i = sf_handlers_running; i < count; i++)
        sf_handler_begin(tops[i % SF_HANDLERS_TRACKED]);
    return result;
}

static swap_fn set_only;

SF_HOOK(int, setcontext, const ucontext_t *to)
{
    return sf_handlers_running ? swap_in_handler(set_only, NULL, to) : set_only(NULL, to);
}

static int set_only(ucontext_t *from, const ucontext_t *to)
{
    (void)from;
    return SF_LIBC(setcontext)(to);
}

/* A saved context may be resumed more than once, so no frame of the hook's may be part of it. */
#ifdef __clang__
#define TAIL_CALL __attribute__((musttail))
#else
#pragma GCC push_options
#pragma GCC optimize("O2", "no-omit-frame-pointer")
#define TAIL_CALL
#endif
SF_HOOK(int, swapcontext, ucontext_t *from, const ucontext_t *to)
{
    swap_fn *swap = SF_LIBC(swapcontext);
    if (sf_handlers_running)
        return swap_in_handler(swap, from, to);
    TAIL_CALL return swap(from, to);
}
#ifndef __clang__
#pragma GCC pop_options
#endif
