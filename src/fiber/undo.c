#include "fiber/undo.h"

#include "fiber/thread.h"

#if SF_SHADOW_STACK
#define UNDO_PERSONALITY "sf_arch_undo_personality"
#else
#define UNDO_PERSONALITY "sf_undo_personality"
#endif

static void undo_innermost(sfiber *fiber)
{
    struct sf_undo *undo = fiber->undo;
    fiber->undo = undo->outer;
    undo->run(undo);
}

void sf_undo_all(sfiber *fiber)
{
    while (fiber->undo)
        undo_innermost(fiber);
}

/* It does the work itself, since a landing pad would take functions of the unwinder's. */
SF_USED_BY_ASSEMBLY int sf_undo_personality(int version, int actions)
{
    (void)version;
    if ((unsigned)actions & _UA_CLEANUP_PHASE)
        undo_innermost(sf_running.fiber);
    return _URC_CONTINUE_UNWIND;
}

/* It has no branch, so that no compiler can split it and give a part a table of its own. */
SF_NOINLINE static int call_in_marked_frame(int (*fn)(void *), void *arg)
{
    int result = fn(arg);
    /* After the call, which is then no tail call. 0x1b is DW_EH_PE_pcrel | DW_EH_PE_sdata4. */
    __asm__ volatile(".cfi_personality 0x1b, " UNDO_PERSONALITY ::: "memory");
    return result;
}

int sf_call_or_undo(int (*fn)(void *), void *arg, struct sf_undo *undo)
{
    if (!sf_running.fiber)
        sf_thread_enter_own_fiber();
    sfiber *self = sf_running.fiber;
    undo->outer = self->undo;
    self->undo = undo;
    int result = call_in_marked_frame(fn, arg);
    self->undo = undo->outer;
    return result;
}
