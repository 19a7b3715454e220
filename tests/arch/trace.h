/* A backtrace by the unwind tables. */
#ifndef TESTS_ARCH_TRACE_H
#define TESTS_ARCH_TRACE_H

#include <unwind.h>

#include "support/fibers.h"

#define TRACE_MOST 32

struct trace {
    size_t count;
    uintptr_t functions[TRACE_MOST]; /* Where each frame's function starts, innermost first. */
    bool ended;                      /* By a frame that says it is the last. */
};

static inline _Unwind_Reason_Code add_frame(struct _Unwind_Context *context, void *arg)
{
    struct trace *trace = arg;
    /* The frame beyond the last has no address. A frame with no table just stops the walk. */
    trace->ended = _Unwind_GetIP(context) == 0;
    if (trace->ended || trace->count == TRACE_MOST)
        return _URC_END_OF_STACK;
    trace->functions[trace->count++] = _Unwind_GetRegionStart(context);
    return _URC_NO_REASON;
}

static inline void take_trace(struct trace *trace)
{
    *trace = (struct trace){0};
    _Unwind_Backtrace(SFIBER_CALLBACK(&add_frame), trace);
}

static inline bool passes_through(const struct trace *trace, sfiber_fn *function)
{
    for (size_t i = 0; i < trace->count; i++) {
        if (trace->functions[i] == (uintptr_t)function)
            return true;
    }
    return false;
}

#endif
