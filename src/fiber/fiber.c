/* Making and destroying fibers. */
#include "fiber/fiber.h"

#include <errno.h>

#include "fiber/family.h"
#include "fiber/overflow.h"
#include "fiber/paint.h"
#include "fiber/setup.h"
#include "fiber/undo.h"
#include "stack/secret.h"

/* Makes the fiber look as if it were suspended at sf_arch_fiber_start. */
SF_INLINE void set_first_frame(sfiber *fiber)
{
    struct sf_context *context = &fiber->context;
    context->pc = (uintptr_t)sf_arch_fiber_start;
    context->sp = fiber->start[SF_MACHINE];
    context->fp = 0;
#if SF_UNSAFE_STACK
    context->unsafe = fiber->start[SF_UNSAFE];
#endif
#if SF_SHADOW_STACK
    sf_shadow_store(fiber->start[SF_SHADOW], (uintptr_t)sf_arch_fiber_start);
    context->mark = fiber->start[SF_SHADOW] + sizeof(uintptr_t);
#endif
}

SF_NOINLINE static sfiber *take_slowly(size_t stack_size)
{
    struct sf_thread *thread = sf_thread_get();
    if (sf_overflow_ready_thread() != 0)
        return NULL;
    return sf_cache_take(&thread->cache, stack_size);
}

SF_INLINE void set_up(sfiber *fiber, const sfiber_attr *attr, sfiber_fn *fn, void *arg,
                      unsigned flags)
{
    fiber->state = SF_FIBER_NEW;
    fiber->flags = attr ? attr->flags | flags : flags;
    fiber->task = NULL;
    fiber->undo = NULL;
    fiber->context.fn = fn;
    fiber->context.arg = arg;
    fiber->context.parent = flags & SF_FIBER_OF_TASK ? NULL : &sf_thread.own;
    sf_copy_name(fiber->name, attr ? attr->name : NULL);
    set_first_frame(fiber);
    sf_fiber_bind(fiber, sf_thread.id);
    if (sf_unlikely(sf_sanitizers_present))
        sf_sanitizers_add_fiber(fiber);
    if (sf_unlikely(attr && (attr->flags & SFIBER_MEASURE_STACK)))
        sf_fiber_paint(fiber);
}

SF_INLINE sfiber *take(size_t stack_size)
{
    sfiber *fiber = NULL;
    if (sf_likely(sf_overflow_thread_is_ready()))
        fiber = sf_cache_take_hot(&sf_thread.cache, stack_size);
    return sf_likely(fiber) ? fiber : take_slowly(stack_size);
}

int sfiber_create(sfiber **out, const sfiber_attr *attr, sfiber_fn *fn, void *arg)
{
    if (sf_unlikely(!out || !fn || (attr && !sf_attr_is_valid(attr))))
        return -EINVAL;
    sfiber *fiber = take(attr && attr->stack_size ? attr->stack_size : SFIBER_DEFAULT_STACK_SIZE);
    if (sf_unlikely(!fiber))
        return -ENOMEM;
    *out = fiber;
    set_up(fiber, attr, fn, arg, 0);
    return 0;
}

sfiber *sf_fiber_take(size_t stack_size)
{
    return take(stack_size);
}

void sf_fiber_set_up(sfiber *fiber, const char *name, unsigned flags, sfiber_fn *fn, void *arg)
{
    set_up(fiber, &(sfiber_attr){.name = name, .flags = flags}, fn, arg, SF_FIBER_OF_TASK);
}

void sf_fiber_claim(sfiber *fiber)
{
    sf_fiber_bind(fiber, sf_thread_get()->id);
}

SF_NOINLINE static void free_slowly(sfiber *fiber)
{
    struct sf_thread *thread = sf_thread_get();
    if (sf_sanitizers_present)
        sf_sanitizers_remove_fiber(fiber);
    sf_cache_put(&thread->cache, fiber);
}

SF_INLINE void free_fiber(sfiber *fiber)
{
    fiber->state = SF_FIBER_FREE;
    fiber->context.owner = 0;
    if (sf_unlikely(sf_sanitizers_present || !sf_cache_put_hot(&sf_thread.cache, fiber)))
        free_slowly(fiber);
}

void sf_fiber_free(sfiber *fiber)
{
    free_fiber(fiber);
}

SF_NOINLINE static int detach_started(sfiber *fiber)
{
    if (fiber == sf_running.fiber)
        return -EBUSY;
    if (fiber->flags & (SF_FIBER_OF_TASK | SF_FIBER_OF_THREAD))
        return -EINVAL;
    if (fiber->context.owner != sf_thread.id)
        return sf_fiber_detach_foreign(fiber);
    sf_fiber_leave_family(fiber);
    return 0;
}

int sfiber_destroy(sfiber *fiber)
{
    if (!fiber)
        return 0;
    if (fiber->state == SF_FIBER_STARTED) {
        int error = detach_started(fiber);
        if (error)
            return error;
        sf_undo_all(fiber);
    } else if (sf_unlikely(fiber->state == SF_FIBER_FREE || (fiber->flags & SF_FIBER_OF_TASK))) {
        return -EINVAL;
    }
    free_fiber(fiber);
    return 0;
}

sfiber *sfiber_self(void)
{
    sf_thread_get();
    return sf_running.fiber;
}

bool sfiber_done(const sfiber *fiber)
{
    return fiber && fiber->state == SF_FIBER_DONE;
}

const char *sfiber_name(const sfiber *fiber)
{
    return fiber ? fiber->name : "";
}

void sfiber_trim(void)
{
    sf_cache_empty(&sf_thread.cache);
}
