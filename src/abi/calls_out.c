/* Points a hardened module's jump slots at its thunks. Calls through pointers need no patch. */
#include <string.h>
#include <sys/mman.h>

#include "abi/entries.h"
#include "abi/patch.h"
#include "abi/stubs.h"
#include "base/fatal.h"

/* The copies of what the slots held. One is freed once its module is seen to be gone. */
static struct targets {
    const struct sf_glue *glue;
    struct sf_range memory;
} copies[512];

static bool is_in_use(const struct sf_modules *modules, const struct targets *copy)
{
    for (size_t i = 0; i < modules->count; i++) {
        if (modules->items[i].glue == copy->glue)
            return copy->glue->to_targets != 0;
    }
    return false;
}

static void remember(const struct sf_modules *modules, struct targets added)
{
    for (struct targets *copy = copies; copy < copies + SF_COUNT_OF(copies); copy++) {
        if (copy->glue && !is_in_use(modules, copy)) {
            munmap((void *)copy->memory.start, copy->memory.size);
            copy->glue = NULL;
        }
        if (!copy->glue) {
            *copy = added;
            added.glue = NULL;
        }
    }
}

static bool is_jump_slot(const Elf64_Rela *relocation)
{
    return ELF64_R_TYPE(relocation->r_info) == R_AARCH64_JUMP_SLOT;
}

static bool is_tls_descriptor(const Elf64_Rela *relocation)
{
    return ELF64_R_TYPE(relocation->r_info) == R_AARCH64_TLSDESC;
}

static struct sf_range range_of_slots(const struct sf_module *module)
{
    uintptr_t first = UINTPTR_MAX;
    uintptr_t end = 0;
    const Elf64_Rela *relocation;
    for (size_t i = 0; (relocation = sf_relocation_at(module, i)); i++) {
        if (i >= module->slots.count && !is_tls_descriptor(relocation))
            continue;
        uintptr_t slot = (uintptr_t)sf_relocation_word(module, relocation);
        first = slot < first ? slot : first;
        end = slot >= end ? slot + sizeof(slot) : end;
    }
    return (struct sf_range){first, end - first};
}

static uintptr_t choose_thunk(const struct sf_modules *modules, const struct sf_module *module,
                              const Elf64_Rela *relocation, uintptr_t target)
{
    if (!modules)
        return module->glue->call_slot;
    const struct sf_module *callee = sf_module_with_code(modules, target);
    /* In a program that is not PIE this PLT entry is the function's address, for stock code too. */
    const Elf64_Sym *symbol = sf_relocation_symbol(module, relocation);
    bool is_address = symbol->st_shndx == SHN_UNDEF && symbol->st_value;
    if (callee && callee->glue && strcmp(sf_relocation_name(module, relocation), "dlopen") != 0)
        return !is_address && sf_has_entry(target) ? target + SF_ENTRY_SIZE : target;
    if (callee && sf_arch_spares_shadow_pointer(target, callee->code.start, callee->code.size))
        return target;
    return is_address ? sf_callback(target) : module->glue->call_slot;
}

/*
 * An ifunc's word may be a jump slot, a pointer or both, so it gets a stub and not the thunk. All
 * such words do, for the function to have one address.
 */
static void patch_ifuncs(const struct sf_modules *modules, const struct sf_module *module)
{
    const Elf64_Rela *relocation;
    for (size_t i = 0; (relocation = sf_relocation_at(module, i)); i++) {
        if (ELF64_R_TYPE(relocation->r_info) != R_AARCH64_IRELATIVE)
            continue;
        uintptr_t *word = sf_relocation_word(module, relocation);
        const struct sf_module *callee = sf_module_with_code(modules, *word);
        if (!callee || !callee->glue)
            *word = sf_callback(*word);
    }
}

void sf_patch_calls_out(const struct sf_modules *modules, const struct sf_module *module)
{
    if (modules)
        patch_ifuncs(modules, module);
    if (!module->slots.count)
        return;
    struct sf_range slots = range_of_slots(module);
    void *copy = SF_BY_POINTER(mmap)(NULL, slots.size, PROT_READ | PROT_WRITE,
                                     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (copy == MAP_FAILED)
        sf_fatal("no memory for the calls out of %s", module->name);
    SF_BY_POINTER(memcpy)(copy, (void *)slots.start, slots.size);
    if (SF_BY_POINTER(mprotect)(copy, slots.size, PROT_READ) != 0)
        sf_fatal("cannot protect the calls out of %s", module->name);
    if (modules)
        remember(modules, (struct targets){module->glue, {(uintptr_t)copy, slots.size}});

    module->glue->to_targets = (uintptr_t)copy - slots.start;
    const Elf64_Rela *relocation;
    for (size_t i = 0; (relocation = sf_relocation_at(module, i)); i++) {
        uintptr_t *slot = sf_relocation_word(module, relocation);
        if (is_jump_slot(relocation) && *slot)
            *slot = choose_thunk(modules, module, relocation, *slot);
        else if (is_tls_descriptor(relocation) && !sf_arch_returns_at_once((void *)*slot))
            *slot = module->glue->call_tlsdesc;
    }
}

/* For the plugin's adapters, whose calls no thunk may come between: what a stub stands for. */
SFIBER_API uintptr_t sfiber_abi_callee(uintptr_t function, const struct sf_glue *caller)
{
    const uintptr_t *slot = sf_arch_slot_of_plt_entry(sf_arch_after_jump(function));
    if (slot && caller && *slot == caller->call_slot)
        return *(const uintptr_t *)((uintptr_t)slot + caller->to_targets);
    uintptr_t next = slot ? *slot : function;
    uintptr_t behind_stub = sf_stub_undo(sf_call_in, next);
    return behind_stub != next ? behind_stub : function;
}
