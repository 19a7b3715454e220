#include "abi/entries.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>

#include "abi/stubs.h"
#include "abi/symbols.h"
#include "base/fatal.h"

#if SF_SHADOW_STACK

size_t sf_entry_size(const void *code, size_t size)
{
    const uint32_t *words = code;
    for (size_t i = 0; i * sizeof(*words) + SF_ENTRY_SIZE <= size; i++) {
        if (sf_has_entry((uintptr_t)&words[i]))
            return i * sizeof(*words) + SF_ENTRY_SIZE;
        if (words[i] != SF_NOP && words[i] != (uint32_t)SF_ENTRY_SIGNATURE)
            break;
    }
    return 0;
}

static void patch_array(const struct sf_module *module, Elf64_Sxword tag, Elf64_Sxword size_tag)
{
    /* The loader reads each entry as it comes to it, so this works from the first constructor. */
    uintptr_t *functions = sf_module_address(module, tag);
    for (size_t i = 0; i < sf_module_tag(module, size_tag) / sizeof(*functions); i++) {
        if (!sf_in_range(module->code, functions[i]) || !sf_has_entry(functions[i]))
            functions[i] = sf_callback(functions[i]);
    }
}

/* Even with the plugin, the start files have some. */
void sf_patch_constructors(const struct sf_module *module)
{
    patch_array(module, DT_PREINIT_ARRAY, DT_PREINIT_ARRAYSZ);
    patch_array(module, DT_INIT_ARRAY, DT_INIT_ARRAYSZ);
    patch_array(module, DT_FINI_ARRAY, DT_FINI_ARRAYSZ);
}

static bool is_marked_inner(const struct sf_module *module, const uint32_t *function)
{
    const uint32_t *before = function - 1;
    while (sf_in_range(module->code, (uintptr_t)before) && *before == SF_NOP)
        before--;
    return sf_in_range(module->code, (uintptr_t)before) && *before == SF_INNER_MARK;
}

static bool is_unknown_to_plugin(const struct sf_module *module, const void *code, size_t size)
{
    return !is_marked_inner(module, code) && !sf_entry_size(code, size) &&
           sf_arch_uses_shadow_stack(code, size);
}

static void report_copy(const struct sf_modules *modules, void *function)
{
    const struct sf_module *module = sf_module_with_code(modules, (uintptr_t)function);
    if (!module)
        return;
    char name[256] = "";
    struct sf_text text = {.start = name, .capacity = sizeof(name) - 1};
    if (!sf_text_add_function_name(&text, module->path, (uintptr_t)function - module->bias))
        sf_text_add(&text, "an inline function");
    sf_report("%s has its copy of %s from a file without the plugin, so a stock library must not "
              "call it: link the files with the plugin first",
              module->name, name);
}

/* Code from `start` up to `end` hands out an inline function, and sees no entry at its address. */
SFIBER_API void sfiber_abi_check_copy(uintptr_t function, uintptr_t start, uintptr_t end)
{
    /* The remedy for one is the remedy for all. */
    static atomic_bool has_reported;
    if (has_reported || function < start || function >= end)
        return;
    function = sf_arch_after_jump(function); /* The table of Clang's CFI has one. */
    if (function < start || function >= end || sf_arch_slot_of_plt_entry(function) ||
        sf_entry_size((const void *)function, end - function) ||
        sf_arch_spares_shadow_pointer(function, start, end - start) ||
        atomic_exchange(&has_reported, true))
        return;
    int saved = errno;
    sf_with_modules(report_copy, (void *)function);
    errno = saved;
}

static bool is_of_start_files(const char *name)
{
    return strcmp(name, "_start") == 0 || strcmp(name, "_init") == 0 || strcmp(name, "_fini") == 0;
}

bool sf_exports_function_without_entry(const struct sf_module *module)
{
    size_t index;
    for (size_t end = sf_module_exports(module, &index); index < end; index++) {
        const Elf64_Sym *symbol = &module->symbols[index];
        if (ELF64_ST_TYPE(symbol->st_info) == STT_FUNC && symbol->st_shndx != SHN_UNDEF &&
            !sf_has_entry(module->bias + symbol->st_value) &&
            !is_of_start_files(module->strings + symbol->st_name))
            return true;
    }
    return false;
}

#endif

bool sf_missed_the_plugin(const struct sf_module *module)
{
    /* Only where there is an x18 to recover does the library itself have entries. */
    if (sf_module_is_library(module))
        return SF_SHADOW_STACK && !module->saw_plugin;
#if SF_SHADOW_STACK
    if (module->saw_plugin)
        return sf_module_find_function(module, SIZE_MAX, is_unknown_to_plugin);
#endif
    return !module->saw_plugin;
}
