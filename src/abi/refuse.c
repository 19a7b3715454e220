#include "abi/refuse.h"

#include <string.h>

#include "base/fatal.h"

#define FLAGS "the flags of `pkg-config --libs sfiber-hardened`"

__attribute__((noreturn)) static void refuse_load_order(void)
{
    sf_fatal("sfiber-hardened was loaded after libc, by dlopen or by another library: link the "
             "program itself with " FLAGS);
}

void sf_check_interposition(void)
{
    if (!sf_real_pthread_create)
        refuse_load_order();
}

void sf_check_load_order(const struct sf_modules *modules)
{
    const struct sf_module *library = sf_module_with_code(modules, (uintptr_t)sf_arch_stubs);
    for (const struct sf_module *module = modules->items; module < library; module++) {
        if (sf_module_lookup(module, "", "gnu_get_libc_version"))
            refuse_load_order();
    }
}

static void check_imports(const struct sf_module *module)
{
    const Elf64_Rela *relocation;
    for (size_t i = 0; (relocation = sf_relocation_at(module, i)); i++) {
        const char *name = sf_relocation_name(module, relocation);
        if (strcmp(name, "swapcontext") == 0 || strcmp(name, "setcontext") == 0 ||
            strcmp(name, "makecontext") == 0)
            sf_fatal("%s uses %s, which does not switch the shadow and unsafe stacks: use fibers",
                     module->name, name);
    }
}

#if SF_SHADOW_STACK

/* Enough of a stock module to see how it was built, without reading all of it at each start. */
#define FUNCTIONS_SAMPLED 128

/*
 * The first function that `test` accepts, or 0. Functions are taken from the unwind tables, since
 * an executable segment holds data too. The index is a header, a count, then pairs of offsets from
 * itself: to a function and to its FDE, whose fourth word is the function's size.
 */
static uintptr_t find_function(const struct sf_module *module, size_t most,
                               bool (*test)(const void *code, size_t size))
{
    static const uint8_t usual_header[] = {1, 0x1b, 0x03, 0x3b};
    const uint8_t *index = module->frame_index;
    if (!index || memcmp(index, usual_header, sizeof(usual_header)) != 0)
        return 0;
    const int32_t *words = (const int32_t *)index;
    const struct sf_glue *glue = module->glue;
    for (size_t i = 0; i < (uint32_t)words[2] && i < most; i++) {
        uintptr_t start = (uintptr_t)(index + words[3 + 2 * i]);
        uint32_t size = ((const uint32_t *)(index + words[4 + 2 * i]))[3];
        bool is_thunk = glue && start >= glue->code_start && start < glue->code_end;
        if (!is_thunk && sf_in_range(module->code, start + size - 1) && test((void *)start, size))
            return start;
    }
    return 0;
}

static void check_for_shadow_stack(const struct sf_module *module)
{
    if (!module->glue) {
        if (find_function(module, FUNCTIONS_SAMPLED, sf_arch_uses_shadow_stack))
            sf_fatal("%s is built with ShadowCallStack, but was not linked with " FLAGS,
                     module->name);
        return;
    }
    if (!(sf_module_tag(module, DT_FLAGS) & DF_BIND_NOW) &&
        !(sf_module_tag(module, DT_FLAGS_1) & DF_1_NOW))
        sf_fatal("%s binds its symbols lazily: link it with -z now", module->name);
    uintptr_t function = find_function(module, SIZE_MAX, sf_arch_overwrites_shadow_pointer);
    if (function)
        sf_fatal("%s has code that overwrites x18, in the function at %p: compile that with "
                 "-ffixed-x18, or link it as a shared library",
                 module->name, (void *)(function - module->bias));
}

#endif

void sf_check_module(const struct sf_module *module)
{
    if (module->glue)
        check_imports(module);
#if SF_SHADOW_STACK
    check_for_shadow_stack(module);
#endif
}
