#include "debug/walk.h"

#include <signal.h>

#include "fiber/tools.h"

#define WORD sizeof(uintptr_t)

struct trace {
    void **frames;
    size_t count;
    size_t capacity;
};

static bool has_room(const struct trace *trace)
{
    return trace->count < trace->capacity;
}

static void add(struct trace *trace, uintptr_t saved)
{
    if (saved && has_room(trace))
        trace->frames[trace->count++] = (void *)sf_plain_return_address(saved);
}

#if SF_SHADOW_STACK

static void walk(struct trace *trace, const sfiber *copy)
{
    const struct sf_stack *stack = &copy->stacks[SF_SHADOW];
    uintptr_t start = copy->flags & SF_FIBER_OF_THREAD ? stack->low : copy->start[SF_SHADOW];
    uintptr_t top = copy->context.mark;
    if (!stack->low || top - stack->low > stack->size || start < stack->low)
        return;
    for (; top > start && has_room(trace); top -= WORD)
        add(trace, sf_shadow_load(top - WORD));
}

#else

static bool holds(const struct sf_stack *stack, uintptr_t address, size_t size)
{
    return stack->low && address % WORD == 0 && address >= stack->low &&
           address < sf_stack_high(stack) && size <= sf_stack_high(stack) - address;
}

SF_UNSEEN_BY_SANITIZERS static uintptr_t load(uintptr_t address)
{
    return *(const volatile uintptr_t *)address;
}

/* Follows frame records while they climb `stack` from `floor`. Returns the first that does not. */
static uintptr_t follow(struct trace *trace, const struct sf_stack *stack, uintptr_t floor,
                        uintptr_t record)
{
    while (has_room(trace) && record >= floor && holds(stack, record, 2 * WORD)) {
        add(trace, load(record + WORD));
        floor = record + 2 * WORD;
        record = load(record);
    }
    return record;
}

static void walk(struct trace *trace, const sfiber *copy)
{
    const struct sf_context *context = &copy->context;
    const struct sf_stack *stack = &copy->stacks[SF_MACHINE];
    add(trace, context->pc);
    uintptr_t slot = sf_frameless_return_slot(context->pc, context->sp);
    if (holds(stack, slot, WORD))
        add(trace, load(slot));

    stack_t alternate;
    if (holds(stack, context->sp, 0)) {
        follow(trace, stack, context->sp, context->fp);
    } else if (!context->pc && sigaltstack(NULL, &alternate) == 0) {
        /* The caller is a signal handler, whose frames lead on to the interrupted ones. */
        struct sf_stack handlers = {.low = (uintptr_t)alternate.ss_sp, .size = alternate.ss_size};
        follow(trace, stack, 0, follow(trace, &handlers, context->sp, context->fp));
    }
}

#endif

size_t sf_walk(const sfiber *copy, void **frames, size_t capacity)
{
    struct trace trace = {.frames = frames, .capacity = capacity};
    sf_tools_hush(true);
    if (copy->state == SF_FIBER_STARTED)
        walk(&trace, copy);
    sf_tools_hush(false);
    return trace.count;
}
