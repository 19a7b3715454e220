/*
 * Exceptions, and the callbacks of the C++ runtime. That runtime may be absent or loaded late, so
 * nothing of it is interposed: a hardened module's references to it are patched instead.
 */
#include <dlfcn.h>
#include <string.h>
#include <unwind.h>

#include "abi/patch.h"
#include "abi/stubs.h"
#include "abi/vtables.h"
#include "base/fatal.h"
#include "stack/secret.h"

/* Which argument is the callback. It rides in the two low bits of the function's address. */
#define NO_ARGUMENT 3U
static const struct {
    const char *name;
    unsigned argument;
} take_callbacks[] = {
    {"__cxa_throw", 2},
    {"__cxa_init_primary_exception", 2},
    {"_Unwind_Backtrace", 0},
    {"_Unwind_ForcedUnwind", 1},
    {"_ZSt13set_terminatePFvvE", 0},
    {"_ZSt13get_terminatev", NO_ARGUMENT},
    {"_ZSt15set_new_handlerPFvvE", 0},
    {"_ZSt15get_new_handlerv", NO_ARGUMENT},
    {"_ZNSt8ios_base17register_callbackEPFvNS_5eventERS_iEi", 1},
};

static struct {
    __typeof__(&_Unwind_GetGR) get_register;
    __typeof__(&_Unwind_SetGR) set_register;
    __typeof__(&_Unwind_GetIP) get_ip;
    __typeof__(&_Unwind_SetIP) set_ip;
} unwinder SF_SET_ONCE;

static void look_for_unwinder(const struct sf_modules *modules, void *is_loaded)
{
    for (size_t i = 0; i < modules->count; i++)
        *(bool *)is_loaded |= sf_module_lookup(&modules->items[i], "", "_Unwind_SetIP") != NULL;
}

/* The hardened flags link libgcc_s, but --as-needed may have left it to a later module. */
void sf_find_unwinder(void)
{
    if (unwinder.set_ip)
        return;
    /* A dlsym that fails calls malloc, which at start-up would find libc not yet started. */
    bool is_loaded = false;
    sf_with_modules(look_for_unwinder, &is_loaded);
    if (!is_loaded)
        return;
    void *scope = RTLD_DEFAULT;
    if (!dlsym(scope, "_Unwind_SetIP")) {
        scope = SF_REAL(dlopen)("libgcc_s.so.1", RTLD_NOW | RTLD_NOLOAD);
        if (!scope) {
            dlerror();
            return;
        }
    }
    __typeof__(unwinder) found = {
        dlsym(scope, "_Unwind_GetGR"),
        dlsym(scope, "_Unwind_SetGR"),
        dlsym(scope, "_Unwind_GetIP"),
        dlsym(scope, "_Unwind_SetIP"),
    };
    struct sf_module library;
    sf_module_of_library(&library);
    sf_module_open(&library);
    unwinder = found;
    sf_module_seal(&library);
}

/* libgcc works x18 out for each frame, but does not load it. So the pad is entered by a detour. */
SF_USED_BY_ASSEMBLY _Unwind_Reason_Code sf_personality(int version, _Unwind_Action actions,
                                                       uint64_t class,
                                                       struct _Unwind_Exception *exception,
                                                       struct _Unwind_Context *context,
                                                       _Unwind_Personality_Fn real)
{
    _Unwind_Reason_Code reason = real(version, actions, class, exception, context);
    if (reason != _URC_INSTALL_CONTEXT)
        return reason;
    if (!unwinder.set_ip)
        sf_fatal("an exception was thrown by an unwinder that is not in a shared library");
    unwinder.set_register(context, SF_DWARF_LANDING_SHADOW,
                          unwinder.get_register(context, SF_DWARF_SHADOW_POINTER));
    unwinder.set_register(context, SF_DWARF_LANDING_PAD, unwinder.get_ip(context));
    unwinder.set_ip(context, (uintptr_t)sf_arch_landing);
    /* The unwinder read the thunks' records through plain pointers. */
    sf_forget_plain_pointers();
    return reason;
}

SF_USED_BY_ASSEMBLY uintptr_t sf_pass_cxx_callback(uintptr_t a, uintptr_t b, uintptr_t c,
                                                   uintptr_t d, uintptr_t e, uintptr_t datum)
{
    (void)d;
    (void)e;
    uintptr_t argument = datum & NO_ARGUMENT;
    uintptr_t (*real)(uintptr_t, uintptr_t, uintptr_t) = (void *)(datum - argument);
    uintptr_t result = real(argument == 0 ? sf_callback(a) : a, argument == 1 ? sf_callback(b) : b,
                            argument == 2 ? sf_callback(c) : c);
    /* Those that return a handler return the program's own. */
    return sf_stub_undo(sf_call_in, result);
}

static void patch_reference(uintptr_t *word, const char *name)
{
    if (strcmp(name, "__gxx_personality_v0") == 0 || strcmp(name, "__gcc_personality_v0") == 0)
        *word = sf_stub(sf_route_personality, *word);
    for (size_t i = 0; i < SF_COUNT_OF(take_callbacks); i++) {
        if (strcmp(name, take_callbacks[i].name) == 0)
            *word = sf_stub(sf_route_cxx_callback, *word | take_callbacks[i].argument);
    }
}

void sf_patch_cxx(const struct sf_modules *modules, const struct sf_module *module)
{
    const Elf64_Rela *relocation;
    for (size_t i = 0; (relocation = sf_relocation_at(module, i)); i++) {
        const char *name = sf_relocation_name(module, relocation);
        uintptr_t *word = sf_relocation_word(module, relocation);
        if (name[0] == '_' && *word)
            patch_reference(word, name);
    }
    sf_patch_vtables(modules, module);
}
