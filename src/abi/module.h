/* Reads and patches the loaded modules: the executable and its shared libraries. */
#ifndef SF_ABI_MODULE_H
#define SF_ABI_MODULE_H

#include <link.h>

#include "abi/abi.h"

struct sf_range {
    uintptr_t start;
    size_t size;
};

static inline bool sf_in_range(struct sf_range range, uintptr_t address)
{
    return address - range.start < range.size;
}

struct sf_relocations {
    const Elf64_Rela *items;
    size_t count;
};

struct sf_module {
    const char *name;            /* For messages. */
    const char *path;            /* Of its file. */
    uintptr_t bias;              /* Added to each address in its file. */
    struct sf_range whole;       /* From its first segment to the end of its last. */
    struct sf_range code;        /* The same for the executable ones. */
    struct sf_range relro;       /* What the loader made read-only after relocating it. */
    struct sf_glue *glue;        /* Null unless it was linked with sfiber-hardened's flags. */
    bool saw_plugin;             /* At least one of its files was compiled with the plugin. */
    const Elf64_Dyn *dynamic;    /* Null if it has no dynamic section. */
    const Elf64_Sym *symbols;    /* The dynamic symbols... */
    const char *strings;         /* ...their names... */
    const uint32_t *gnu_hash;    /* ...and their index, or null. */
    const uint8_t *frame_index;  /* .eh_frame_hdr, or null. */
    struct sf_relocations slots; /* Of its PLT. */
    struct sf_relocations data;  /* All the others. */
};

/* In load order. While a function has this, no module is unmapped and no other thread patches. */
struct sf_modules {
    struct sf_module *items;
    size_t count;
    size_t loads; /* sf_module_loads() at that time. */
};

/* How many modules have ever been loaded. */
size_t sf_module_loads(void);

void sf_with_modules(void (*function)(const struct sf_modules *modules, void *arg), void *arg);

/* The library itself, and the program. These need no other module to be ready. */
void sf_module_of_library(struct sf_module *module);
void sf_module_of_program(struct sf_module *module);

static inline bool sf_module_is_library(const struct sf_module *module)
{
    return sf_in_range(module->code, (uintptr_t)sf_arch_stubs);
}

/* The module whose code has `address`, or null. */
const struct sf_module *sf_module_with_code(const struct sf_modules *modules, uintptr_t address);

/* The value of a dynamic tag, or 0; and the same for a tag that holds an address. */
uintptr_t sf_module_tag(const struct sf_module *module, Elf64_Sxword tag);
void *sf_module_address(const struct sf_module *module, Elf64_Sxword tag);

/* What the module exports under the name `prefix` + `name`, or null. */
const Elf64_Sym *sf_module_lookup(const struct sf_module *module, const char *prefix,
                                  const char *name);

/* The dynamic symbols that the module defines have the indices from `*first` up to the result. */
size_t sf_module_exports(const struct sf_module *module, size_t *first);

typedef bool sf_function_test(const struct sf_module *module, const void *code, size_t size);

/* The first function that `test` accepts among the module's first `most`, thunks apart; or 0. */
uintptr_t sf_module_find_function(const struct sf_module *module, size_t most,
                                  sf_function_test *test);

/* The version that one of the module's symbols has or asks for, or null. */
const char *sf_symbol_version(const struct sf_module *module, const Elf64_Sym *symbol);

/* The module's symbol that the loader would take for a reference to this name and version. */
const Elf64_Sym *sf_module_definition(const struct sf_module *module, const char *name,
                                      const char *version);

/* Whether `user` was linked to `library`, which therefore stays loaded for as long as it does. */
bool sf_module_needs(const struct sf_module *user, const struct sf_module *library);

/* The symbol of a relocation, its name ("" if there is none), and the word that it fills. */
const Elf64_Sym *sf_relocation_symbol(const struct sf_module *module, const Elf64_Rela *relocation);
const char *sf_relocation_name(const struct sf_module *module, const Elf64_Rela *relocation);
uintptr_t *sf_relocation_word(const struct sf_module *module, const Elf64_Rela *relocation);

/* Counts through both kinds of relocation. Null after the last. */
static inline const Elf64_Rela *sf_relocation_at(const struct sf_module *module, size_t index)
{
    if (index < module->slots.count)
        return &module->slots.items[index];
    index -= module->slots.count;
    return index < module->data.count ? &module->data.items[index] : NULL;
}

/* Makes RELRO writable, and read-only again. Neither makes a call through a jump slot. */
void sf_module_open(const struct sf_module *module);
void sf_module_seal(const struct sf_module *module);

#endif
