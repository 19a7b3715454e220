#include "abi/module.h"

#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <unistd.h>

#include "arch/entry.h"
#include "base/fatal.h"

/* In DT_VERSYM: the flag of a version that is not the default, and the index of the first. */
#define VERSION_HIDDEN 0x8000U
#define VERSION_OLDEST 2U

SF_HIDDEN extern const Elf64_Ehdr __ehdr_start;

static void extend(struct sf_range *range, struct sf_range segment)
{
    if (!range->size)
        range->start = segment.start;
    range->size = segment.start + segment.size - range->start;
}

static bool is_own_note(const Elf64_Nhdr *note, unsigned type)
{
    static const char wanted[] = SF_GLUE_NOTE_NAME;
    const char *name = (const char *)(note + 1);
    bool same = note->n_type == type && note->n_namesz == sizeof(wanted);
    for (size_t i = 0; same && i < sizeof(wanted); i++)
        same = name[i] == wanted[i];
    return same;
}

static void read_notes(struct sf_module *module, struct sf_range notes, size_t alignment)
{
    for (uintptr_t at = notes.start; sf_in_range(notes, at);) {
        const Elf64_Nhdr *note = (const Elf64_Nhdr *)at;
        uintptr_t data = sf_round_up(at + sizeof(*note) + note->n_namesz, alignment);
        if (is_own_note(note, SF_GLUE_NOTE_TYPE))
            module->glue = (struct sf_glue *)(data + (uintptr_t)*(const int32_t *)data);
        module->saw_plugin |= is_own_note(note, SF_PLUGIN_NOTE_TYPE);
        at = sf_round_up(data + note->n_descsz, alignment);
    }
}

uintptr_t sf_module_tag(const struct sf_module *module, Elf64_Sxword tag)
{
    for (const Elf64_Dyn *entry = module->dynamic; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == tag)
            return entry->d_un.d_val;
    }
    return 0;
}

void *sf_module_address(const struct sf_module *module, Elf64_Sxword tag)
{
    /* The loader has added the bias to some tags of some modules. */
    uintptr_t address = sf_module_tag(module, tag);
    return (void *)(!address || sf_in_range(module->whole, address) ? address
                                                                    : address + module->bias);
}

static struct sf_relocations relocations(const struct sf_module *module, Elf64_Sxword address_tag,
                                         Elf64_Sxword size_tag)
{
    return (struct sf_relocations){sf_module_address(module, address_tag),
                                   sf_module_tag(module, size_tag) / sizeof(Elf64_Rela)};
}

/* `module` starts out zeroed. */
static void describe_module(struct sf_module *module, const char *name, uintptr_t bias,
                            const Elf64_Phdr *headers, size_t count)
{
    module->name = name[0] ? name : "the program";
    module->path = name[0] ? name : "/proc/self/exe";
    module->bias = bias;
    for (const Elf64_Phdr *header = headers; header < headers + count; header++) {
        struct sf_range segment = {bias + header->p_vaddr, header->p_memsz};
        if (header->p_type == PT_LOAD)
            extend(&module->whole, segment);
        if (header->p_type == PT_LOAD && (header->p_flags & PF_X))
            extend(&module->code, segment);
        if (header->p_type == PT_GNU_RELRO)
            module->relro = segment;
        if (header->p_type == PT_DYNAMIC)
            module->dynamic = (const Elf64_Dyn *)segment.start;
        if (header->p_type == PT_GNU_EH_FRAME)
            module->frame_index = (const uint8_t *)segment.start;
        if (header->p_type == PT_NOTE)
            read_notes(module, segment, header->p_align == 8 ? 8 : 4);
    }
    module->symbols = sf_module_address(module, DT_SYMTAB);
    module->strings = sf_module_address(module, DT_STRTAB);
    module->gnu_hash = sf_module_address(module, DT_GNU_HASH);
    module->slots = relocations(module, DT_JMPREL, DT_PLTRELSZ);
    module->data = relocations(module, DT_RELA, DT_RELASZ);
}

void sf_module_of_library(struct sf_module *module)
{
    uintptr_t start = (uintptr_t)&__ehdr_start;
    SF_BY_POINTER(memset)(module, 0, sizeof(*module));
    describe_module(module, "sfiber-hardened", start,
                    (const Elf64_Phdr *)(start + __ehdr_start.e_phoff), __ehdr_start.e_phnum);
}

void sf_module_of_program(struct sf_module *module)
{
    *module = (struct sf_module){0};
    describe_module(module, "", _r_debug.r_map->l_addr, (const Elf64_Phdr *)getauxval(AT_PHDR),
                    getauxval(AT_PHNUM));
}

static int add_module(struct dl_phdr_info *info, size_t size, void *arg)
{
    (void)size;
    struct sf_modules *modules = arg;
    if (modules->items)
        describe_module(&modules->items[modules->count], info->dlpi_name, info->dlpi_addr,
                        info->dlpi_phdr, info->dlpi_phnum);
    modules->count++;
    return 0;
}

static int get_loads(struct dl_phdr_info *info, size_t size, void *loads)
{
    (void)size;
    *(size_t *)loads = info->dlpi_adds;
    return 1;
}

size_t sf_module_loads(void)
{
    size_t loads = 0;
    dl_iterate_phdr(get_loads, &loads);
    return loads;
}

struct job {
    void (*function)(const struct sf_modules *modules, void *arg);
    void *arg;
};

/* Not malloc: that may be the program's own, in a module that cannot run yet. */
static int run_module_job(struct dl_phdr_info *info, size_t info_size, void *arg)
{
    (void)info_size;
    const struct job *job = arg;
    struct sf_modules modules = {0};
    dl_iterate_phdr(add_module, &modules);
    size_t size = modules.count * sizeof(*modules.items);
    void *items = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (items == MAP_FAILED)
        sf_fatal("no memory for the list of loaded modules");
    modules = (struct sf_modules){.items = items, .loads = info->dlpi_adds};
    dl_iterate_phdr(add_module, &modules);
    job->function(&modules, job->arg);
    munmap(items, size);
    return 1;
}

void sf_with_modules(void (*function)(const struct sf_modules *modules, void *arg), void *arg)
{
    /* Only for the loader's lock on its list, which it holds during a callback, recursively. */
    dl_iterate_phdr(run_module_job, &(struct job){function, arg});
}

const struct sf_module *sf_module_with_code(const struct sf_modules *modules, uintptr_t address)
{
    for (size_t i = 0; i < modules->count; i++) {
        if (sf_in_range(modules->items[i].code, address))
            return &modules->items[i];
    }
    return NULL;
}

static uint32_t hash_more(uint32_t hash, const char *text)
{
    while (*text)
        hash = hash * 33 + (unsigned char)*text++;
    return hash;
}

/* A name has a symbol for each version. This is the first after `last`, which may be null. */
static const Elf64_Sym *next_named(const struct sf_module *module, const char *prefix,
                                   const char *name, const Elf64_Sym *last)
{
    /* Counts of buckets, unhashed symbols and filter words; a shift; the filter; buckets; chains.
     */
    const uint32_t *table = module->gnu_hash;
    if (!table || !table[0])
        return NULL;
    const uint32_t *buckets = table + 4 + (size_t)table[2] * 2;
    const uint32_t *chains = buckets + table[0];
    uint32_t hash = hash_more(hash_more(5381, prefix), name);
    size_t skip = strlen(prefix);
    for (uint32_t index = buckets[hash % table[0]]; index; index++) {
        const Elf64_Sym *symbol = &module->symbols[index];
        const char *found = module->strings + symbol->st_name;
        uint32_t link = chains[index - table[1]];
        if ((link | 1) == (hash | 1) && symbol->st_shndx != SHN_UNDEF && (!last || symbol > last) &&
            strncmp(found, prefix, skip) == 0 && strcmp(found + skip, name) == 0)
            return symbol;
        if (link & 1)
            break;
    }
    return NULL;
}

const Elf64_Sym *sf_module_lookup(const struct sf_module *module, const char *prefix,
                                  const char *name)
{
    return next_named(module, prefix, name, NULL);
}

static unsigned version_word(const struct sf_module *module, const Elf64_Sym *symbol)
{
    const Elf64_Versym *words = sf_module_address(module, DT_VERSYM);
    return words ? words[symbol - module->symbols] : VER_NDX_GLOBAL;
}

/* Version records are linked by offsets, and 0 ends a list. */
static const void *follow(const void *record, size_t offset)
{
    return offset ? (const char *)record + offset : NULL;
}

const char *sf_symbol_version(const struct sf_module *module, const Elf64_Sym *symbol)
{
    unsigned index = version_word(module, symbol) & ~VERSION_HIDDEN;
    if (index <= VER_NDX_GLOBAL)
        return NULL;
    const Elf64_Verdef *defined = sf_module_address(module, DT_VERDEF);
    for (; defined; defined = follow(defined, defined->vd_next)) {
        const Elf64_Verdaux *name = follow(defined, defined->vd_aux);
        if (name && defined->vd_ndx == index)
            return module->strings + name->vda_name;
    }
    const Elf64_Verneed *file = sf_module_address(module, DT_VERNEED);
    for (; file; file = follow(file, file->vn_next)) {
        const Elf64_Vernaux *needed = follow(file, file->vn_aux);
        for (; needed; needed = follow(needed, needed->vna_next)) {
            if ((needed->vna_other & ~VERSION_HIDDEN) == index)
                return module->strings + needed->vna_name;
        }
    }
    return NULL;
}

const Elf64_Sym *sf_module_definition(const struct sf_module *module, const char *name,
                                      const char *version)
{
    const Elf64_Sym *by_default = NULL;
    for (const Elf64_Sym *symbol = NULL; (symbol = next_named(module, "", name, symbol));) {
        unsigned word = version_word(module, symbol);
        if (version) {
            const char *found = sf_symbol_version(module, symbol);
            if (!found || strcmp(found, version) == 0)
                return symbol;
        } else if ((word & ~VERSION_HIDDEN) <= VERSION_OLDEST) {
            return symbol;
        } else if (!(word & VERSION_HIDDEN)) {
            by_default = symbol;
        }
    }
    return by_default;
}

static const char *base_name(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

bool sf_module_needs(const struct sf_module *user, const struct sf_module *library)
{
    uintptr_t soname = sf_module_tag(library, DT_SONAME);
    const char *name = base_name(soname ? library->strings + soname : library->name);
    for (const Elf64_Dyn *entry = user->dynamic; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == DT_NEEDED &&
            strcmp(base_name(user->strings + entry->d_un.d_val), name) == 0)
            return true;
    }
    return false;
}

const Elf64_Sym *sf_relocation_symbol(const struct sf_module *module, const Elf64_Rela *relocation)
{
    return &module->symbols[ELF64_R_SYM(relocation->r_info)];
}

const char *sf_relocation_name(const struct sf_module *module, const Elf64_Rela *relocation)
{
    return module->strings + sf_relocation_symbol(module, relocation)->st_name;
}

uintptr_t *sf_relocation_word(const struct sf_module *module, const Elf64_Rela *relocation)
{
    return (uintptr_t *)(module->bias + relocation->r_offset);
}

static void protect_relro(const struct sf_module *module, uintptr_t protection)
{
    /* The same pages as the loader chose. */
    size_t page = (size_t)SF_BY_POINTER(getpagesize)();
    uintptr_t start = sf_round_down(module->relro.start, page);
    uintptr_t end = sf_round_down(module->relro.start + module->relro.size, page);
    if (start != end && sf_arch_syscall(SYS_mprotect, start, end - start, protection, 0) != 0)
        sf_fatal("cannot change the protection of the relocations of %s", module->name);
}

void sf_module_open(const struct sf_module *module)
{
    protect_relro(module, PROT_READ | PROT_WRITE);
}

void sf_module_seal(const struct sf_module *module)
{
    protect_relro(module, PROT_READ);
}
