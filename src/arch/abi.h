/* The interface between src/abi/ and each architecture's entries.S, jumps.S and module.S. */
#ifndef SF_ARCH_ABI_H
#define SF_ARCH_ABI_H

#include <signal.h>

#include <sfiber/hardening.h>

#include "arch/context.h"

/* The data of module.S, which is linked into every hardened executable and shared library. */
struct sf_glue {
    /* The library fills these in, before the module runs. */
    uintptr_t to_targets;   /* From a jump slot to the read-only copy of what it held. */
    uintptr_t direct_start; /* sf_arch_returns_twice, which is called with no thunk. */
    uintptr_t direct_size;
    uintptr_t adopted;

    /* Where there is a shadow stack, the linker fills in these. */
    uintptr_t call_slot;  /* The thunk for a jump slot. */
    uintptr_t code_start; /* The thunks, which may write x18. */
    uintptr_t code_end;
    uintptr_t call_tlsdesc; /* The thunk for a TLS descriptor. */
    uintptr_t text_end;     /* GNU ld puts constant data after this, in the same segment. */
};
SF_ASSERT_OFFSET(sf_glue, to_targets, SF_GLUE_TO_TARGETS);
SF_ASSERT_OFFSET(sf_glue, direct_start, SF_GLUE_DIRECT_START);
SF_ASSERT_OFFSET(sf_glue, direct_size, SF_GLUE_DIRECT_SIZE);

/* Stub i jumps to `route` of entry i, with its `datum` in a scratch register. */
struct sf_stub_entry {
    sfiber_any_fn *route;
    uintptr_t datum;
};
_Static_assert(sizeof(struct sf_stub_entry) == SF_STUB_SIZE, "a stub finds its entry by offset");
SF_HIDDEN extern const char sf_arch_stubs[];
SF_HIDDEN extern struct sf_stub_entry sf_stub_entries[SF_STUB_COUNT];

/* Routes. They are not for C to call. */
SF_HIDDEN sfiber_any_fn sf_call_in;            /* Calls the datum, with sound stacks. */
SF_HIDDEN sfiber_any_fn sf_route_signal;       /* sf_handle_signal() for the datum. */
SF_HIDDEN sfiber_any_fn sf_route_personality;  /* sf_personality() for the datum. */
SF_HIDDEN sfiber_any_fn sf_route_cxx_callback; /* sf_pass_cxx_callback() for the datum. */
SF_HIDDEN sfiber_any_fn sf_route_setjmp;       /* Takes x18 from the mark, returns to the datum. */

typedef void sf_handler_fn(int number, siginfo_t *info, void *context);

/* Calls `handler` through sf_call_in. */
void sf_arch_call_handler(int number, siginfo_t *info, void *context, sf_handler_fn *handler);

/* The code of setjmp and vfork. */
SF_HIDDEN extern const char sf_arch_returns_twice[];
SF_HIDDEN extern const char sf_arch_returns_twice_end[];

/* The flags of this thread's latest dlopen. */
extern SF_THREAD_LOCAL int sf_dlopen_flags;

/* Enters a landing pad: an unwinder is sent here, with these registers set. Not a function. */
SF_HIDDEN extern const char sf_arch_landing[];
#define SF_DWARF_LANDING_PAD 2
#define SF_DWARF_LANDING_SHADOW 3
#define SF_DWARF_SHADOW_POINTER 18

/* Where a call in from an entry returns to, and its landing pad, which takes _Unwind_Resume. */
SF_HIDDEN extern const char sf_arch_call_in_return[];
SF_HIDDEN extern const char sf_arch_call_in_landing[];

/* What machine code does with the shadow stack's register. */
bool sf_arch_overwrites_shadow_pointer(const void *code, size_t size);
bool sf_arch_uses_shadow_stack(const void *code, size_t size);

/* Whether no instruction that `function` can reach, all within `code`, may write that register. */
bool sf_arch_spares_shadow_pointer(uintptr_t function, uintptr_t code, size_t size);

/* Whether the function of a TLS descriptor is one that calls nothing. */
bool sf_arch_returns_at_once(const void *code);

/* Where `function` leads, if it begins with a jump; otherwise itself. */
uintptr_t sf_arch_after_jump(uintptr_t function);

/* The jump slot that `function` jumps through, if it is a PLT entry; otherwise null. */
const uintptr_t *sf_arch_slot_of_plt_entry(uintptr_t function);

/* The assembly calls these, and src/abi/ defines them. */
void sf_adopt_thread(void);
void sf_start_module(uintptr_t address_in_module);
void sf_handle_signal(int number, siginfo_t *info, void *context, sf_handler_fn *handler);
uintptr_t sf_setjmp_landing(uintptr_t return_address);
long sf_vfork_failed(long result);

SFIBER_API extern SF_THREAD_LOCAL void *__safestack_unsafe_stack_ptr;

SF_INLINE uintptr_t sf_unsafe_pointer(void)
{
    return (uintptr_t)__safestack_unsafe_stack_ptr;
}

SF_INLINE void sf_set_unsafe_pointer(uintptr_t pointer)
{
    __safestack_unsafe_stack_ptr = (void *)pointer;
}

/* Scrambles the unsafe stack pointer in a jmp_buf. Not sf_secret: that pointer is easy to learn. */
SF_HIDDEN extern uintptr_t sf_jump_secret;

#endif
