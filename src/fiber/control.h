/* A fiber's control block, which everything else in this folder builds on. */
#ifndef SF_FIBER_CONTROL_H
#define SF_FIBER_CONTROL_H

#include <unwind.h>

#include <sfiber/fiber.h>

#include "arch/context.h"
#include "base/list.h"
#include "stack/stack.h"

enum sf_fiber_state {
    SF_FIBER_FREE, /* In a thread's cache; also what a discarded page reads as. */
    SF_FIBER_NEW,
    SF_FIBER_STARTED,
    SF_FIBER_DONE,
};

/* The switch compares the gate of one fiber with the owner of the other. Owners are even. */
#define SF_GATE_SHUT 1

/* Beside the public flags. */
#define SF_FIBER_OF_TASK 0x100U
#define SF_FIBER_OF_THREAD 0x200U
#define SF_FIBER_ASKED_TO_UNWIND 0x10000U
#define SF_FIBER_UNWINDING 0x20000U
#define SF_FIBER_CANNOT_UNWIND 0x40000U /* From where it is suspended now. */

/* Written when a fiber is asked to unwind. It cannot lie in a frame: they all go. */
struct sf_unwinding {
    /* libstdc++ looks for a type 80 bytes before any exception, even a foreign one. */
    const void *zeroes[6];
    __typeof__(&_Unwind_ForcedUnwind) force;
    __typeof__(&_Unwind_Backtrace) trace;
    __typeof__(&_Unwind_GetIP) get_ip;
    sfiber *asker;
    struct _Unwind_Exception exception;
};

/* The control block: at the top of the machine stack, or for a thread's own in sf_thread. */
struct sfiber {
    struct sf_context context;
    enum sf_fiber_state state;
    unsigned flags;
    void *task;           /* The scheduler's. */
    struct sf_undo *undo; /* Of its innermost sf_call_or_undo(). */
    sfiber *next_free;    /* While it is in a cache. */
    size_t stack_size;    /* As it was asked for, with the default filled in. */

    /* Only a parent that can go before its thread keeps a list; `sibling` is empty otherwise. */
    struct sf_list children;
    struct sf_list sibling;

    char name[SFIBER_NAME_MAX];
    struct sf_stack stacks[SF_STACK_KINDS];
    uintptr_t start[SF_STACK_KINDS]; /* Where the first frame of each stack goes. */
    sf_fenv other_fenv;              /* With SFIBER_OWN_FENV: whichever is not in force. */

    /* For sanitizers and Valgrind. */
    void *asan_fake_stack;
    void *tsan_fiber;
    uintptr_t valgrind_stack;

    struct sf_unwinding unwinding;
};

/* For messages: its name in quotes, or words in place of one. `text` is scratch space. */
#define SF_FIBER_LABEL_MAX (SFIBER_NAME_MAX + 2)
const char *sf_fiber_label(const sfiber *fiber, char text[SF_FIBER_LABEL_MAX]);

#endif
