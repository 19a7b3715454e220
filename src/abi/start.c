/*
 * Start-up, of the library and of each hardened module.
 *
 * The library is linked with -z initfirst, so this runs before any other constructor, and takes in
 * every module that the program starts with. Those that dlopen brings later come here before
 * their own constructors run.
 */
#include <dlfcn.h>
#include <errno.h>

#include "abi/patch.h"
#include "abi/refuse.h"
#include "abi/thread_stacks.h"
#include "stack/secret.h"

SF_USED_BY_ASSEMBLY SF_THREAD_LOCAL void *__safestack_unsafe_stack_ptr;
SF_USED_BY_ASSEMBLY SF_THREAD_LOCAL int sf_dlopen_flags;
SF_SET_ONCE uintptr_t sf_jump_secret;

#define DEFINE_REAL(name, ...) SF_SET_ONCE sfiber_any_fn *sf_real_##name;
SF_HAS_REAL(DEFINE_REAL)

/* How many modules the program started with. They come first in every list, and stay. */
static size_t startup_count;

/* sf_module_loads() when modules were last taken in. New ones come last in the list. */
static size_t loads_seen;

void sfiber_instrumented_code_must_link_sfiber_hardened(void)
{
}

static void find_real_functions(void)
{
#define FIND_REAL(name, ...) sf_real_##name = (sfiber_any_fn *)dlsym(RTLD_NEXT, #name);
    SF_HAS_REAL(FIND_REAL)
}

void sf_start_library(void)
{
    struct sf_module library;
    sf_module_of_library(&library);
    sf_module_open(&library);
#if SF_SHADOW_STACK
    sf_patch_calls_out(NULL, &library);
#endif
    sf_secret = (sf_random() >> 2) | (uint64_t)1 << 63;
    sf_jump_secret = sf_random();
    /* This also sets the mark afresh, now with the secret, before any call comes back in. */
    find_real_functions();
    sf_check_interposition();
    sf_module_seal(&library);
}

static void take_in_hardened(const struct sf_modules *modules, const struct sf_module *module)
{
    bool is_library = sf_in_range(module->code, (uintptr_t)sf_arch_stubs);
    if (!is_library)
        sf_check_module(module);
    sf_module_open(module);
    module->glue->adopted = true;
#if SF_SHADOW_STACK
    module->glue->direct_start = (uintptr_t)sf_arch_returns_twice;
    module->glue->direct_size = (size_t)(sf_arch_returns_twice_end - sf_arch_returns_twice);
    sf_patch_constructors(module);
    if (!is_library) {
        sf_patch_cxx(modules, module);
        sf_patch_calls_out(modules, module);
    }
#else
    (void)modules;
#endif
    sf_module_seal(module);
}

static void take_in_stock(const struct sf_modules *modules, const struct sf_module *module)
{
    sf_check_module(module);
#if SF_SHADOW_STACK
    /* With RTLD_DEEPBIND the program's modules do not come first. */
    sf_patch_calls_in(modules, module, sf_dlopen_flags & RTLD_DEEPBIND ? 0 : startup_count);
#else
    (void)modules;
#endif
}

static void take_in_new_modules(const struct sf_modules *modules, void *address)
{
    size_t new_count = modules->count;
    if (!startup_count) {
        sf_check_load_order(modules);
        startup_count = modules->count;
    } else {
        /* A call from one of these is not under dlopen: another thread's may be half done. */
        for (size_t i = 0; i < startup_count; i++) {
            if (sf_in_range(modules->items[i].whole, (uintptr_t)address))
                return;
        }
        new_count = sf_clamp(modules->loads - loads_seen, 0, modules->count);
    }
    __atomic_store_n(&loads_seen, modules->loads, __ATOMIC_RELAXED);
    for (size_t i = modules->count - new_count; i < modules->count; i++) {
        const struct sf_module *module = &modules->items[i];
        if (!module->glue)
            take_in_stock(modules, module);
        else if (!module->glue->adopted)
            take_in_hardened(modules, module);
    }
}

SF_USED_BY_ASSEMBLY void sf_start_module(uintptr_t address_in_module)
{
    if (sf_module_loads() == __atomic_load_n(&loads_seen, __ATOMIC_RELAXED))
        return;
    int saved_errno = errno;
    sf_with_modules(take_in_new_modules, (void *)address_in_module);
#if SF_SHADOW_STACK
    sf_find_unwinder();
#endif
    sf_dlopen_flags = 0;
    errno = saved_errno;
}
