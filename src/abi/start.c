/*
 * Start-up, of the library and of each hardened module.
 *
 * The library is linked with -z initfirst, so this runs before any other constructor, and takes in
 * every module that the program starts with. One that dlopen brings later comes here from its own
 * first constructor.
 */
#include <dlfcn.h>

#include "abi/patch.h"
#include "abi/refuse.h"
#include "abi/thread_stacks.h"
#include "stack/secret.h"

SF_USED_BY_ASSEMBLY SF_THREAD_LOCAL void *__safestack_unsafe_stack_ptr;
SF_SET_ONCE uintptr_t sf_jump_secret;

#define DEFINE_REAL(name, ...) SF_SET_ONCE sfiber_any_fn *sf_real_##name;
SF_SETJMP_FAMILY(DEFINE_REAL)
SF_LONGJMP_FAMILY(DEFINE_REAL)
SF_INTERPOSED(DEFINE_REAL)
SF_TAKES_CALLBACKS(DEFINE_REAL)

/* How many modules the program started with. They come first in every list, and stay. */
static size_t startup_count;

void sfiber_instrumented_code_must_link_sfiber_hardened(void)
{
}

static void find_real_functions(void)
{
#define FIND_REAL(name, ...) sf_real_##name = (sfiber_any_fn *)dlsym(RTLD_NEXT, #name);
    SF_SETJMP_FAMILY(FIND_REAL)
    SF_LONGJMP_FAMILY(FIND_REAL)
    SF_INTERPOSED(FIND_REAL)
    SF_TAKES_CALLBACKS(FIND_REAL)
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

static void adopt(const struct sf_modules *modules, const struct sf_module *module)
{
    const struct sf_module *library = sf_module_with_code(modules, (uintptr_t)sf_arch_stubs);
    if (module != library)
        sf_check_module(module);
    sf_module_open(module);
    module->glue->library_start = library->code.start;
    module->glue->library_size = library->code.size;
    module->glue->adopted = true;
#if SF_SHADOW_STACK
    sf_patch_constructors(module);
    if (module != library) {
        sf_patch_cxx(modules, module);
        sf_patch_calls_out(modules, module);
    }
#endif
    sf_module_seal(module);
}

static void take_in_stock(const struct sf_modules *modules, const struct sf_module *module,
                          size_t searched)
{
    sf_check_module(module);
#if SF_SHADOW_STACK
    sf_patch_calls_in(modules, module, searched);
#else
    (void)modules;
    (void)searched;
#endif
}

static void take_in_new_modules(const struct sf_modules *modules, void *unused)
{
    (void)unused;
    bool is_startup = !startup_count;
    if (is_startup) {
        sf_check_load_order(modules);
        startup_count = modules->count;
    }
    for (size_t i = 0; i < modules->count; i++) {
        const struct sf_module *module = &modules->items[i];
        if (module->glue && !module->glue->adopted)
            adopt(modules, module);
        else if (!module->glue && is_startup)
            take_in_stock(modules, module, startup_count);
    }
}

SF_USED_BY_ASSEMBLY void sf_start_module(const struct sf_glue *glue)
{
    if (glue->adopted)
        return;
    sf_with_modules(take_in_new_modules, NULL);
#if SF_SHADOW_STACK
    sf_find_unwinder();
#endif
}

#if SF_SHADOW_STACK

struct loaded {
    const struct link_map *map;
    int flags;
};

static void take_in_loaded(const struct sf_modules *modules, void *arg)
{
    const struct loaded *loaded = arg;
    for (size_t i = startup_count; i < modules->count; i++) {
        const struct sf_module *module = &modules->items[i];
        if (module->dynamic == loaded->map->l_ld && !module->glue)
            take_in_stock(modules, module, loaded->flags & RTLD_DEEPBIND ? 0 : startup_count);
    }
}

/* Follows each dlopen of a hardened module, and passes its result on. */
SFIBER_API void *sfiber_abi_loaded(void *handle, int flags)
{
    struct loaded loaded = {.flags = flags};
    if (handle && dlinfo(handle, RTLD_DI_LINKMAP, (void *)&loaded.map) == 0)
        sf_with_modules(take_in_loaded, &loaded);
    return handle;
}

#endif
