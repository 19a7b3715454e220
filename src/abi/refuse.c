#include "abi/refuse.h"

#include <string.h>

#include "abi/entries.h"
#include "abi/symbols.h"
#include "base/fatal.h"

#define FLAGS "the flags of `pkg-config --libs sfiber-hardened`"

__attribute__((noreturn)) static void refuse_load_order(void)
{
    struct sf_module program;
    sf_module_of_program(&program);
    if (program.glue)
        sf_fatal("the program names libc before sfiber-hardened: drop -lc from its link, or put "
                 "it after " FLAGS);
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

static bool expects_x18(const struct sf_module *module, const void *code, size_t size)
{
    (void)module;
    return sf_entry_size(code, size) || sf_arch_uses_shadow_stack(code, size);
}

static bool clobbers_x18(const struct sf_module *module, const void *code, size_t size)
{
    (void)module;
    /* An entry ends in data. */
    size_t skipped = sf_entry_size(code, size);
    return sf_arch_overwrites_shadow_pointer((const char *)code + skipped, size - skipped);
}

__attribute__((noreturn)) static void refuse_function(const struct sf_module *module,
                                                      uintptr_t address)
{
    char name[256] = "";
    struct sf_text text = {.start = name, .capacity = sizeof(name) - 1};
    if (!sf_text_add_function_name(&text, module->path, address))
        sf_text_add(&text, "a function whose name was stripped");
    sf_fatal("%s has code that overwrites x18, in %s at %p: compile that with -ffixed-x18, or link "
             "it as a shared library",
             module->name, name, (void *)address);
}

static void check_for_shadow_stack(const struct sf_module *module)
{
    if (!module->glue) {
        if (sf_module_find_function(module, FUNCTIONS_SAMPLED, expects_x18))
            sf_fatal("%s is built with ShadowCallStack, but was not linked with " FLAGS,
                     module->name);
        return;
    }
    if (!(sf_module_tag(module, DT_FLAGS) & DF_BIND_NOW) &&
        !(sf_module_tag(module, DT_FLAGS_1) & DF_1_NOW))
        sf_fatal("%s binds its symbols lazily: link it with -z now", module->name);
    uintptr_t function = sf_module_find_function(module, SIZE_MAX, clobbers_x18);
    if (function)
        refuse_function(module, function - module->bias);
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
