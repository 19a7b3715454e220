#include "abi/symbols.h"

#include <elf.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

struct image {
    const char *start;
    size_t size;
};

/* The file may have been replaced by anything, so each part is checked to lie within it. */
static const void *part_of(struct image image, size_t offset, size_t size)
{
    return offset <= image.size && size <= image.size - offset ? image.start + offset : NULL;
}

static const char *name_in_table(struct image image, const Elf64_Shdr *table,
                                 const Elf64_Shdr *names, uintptr_t address)
{
    const Elf64_Sym *symbols = part_of(image, table->sh_offset, table->sh_size);
    const char *strings = part_of(image, names->sh_offset, names->sh_size);
    if (!symbols || !strings || !names->sh_size || strings[names->sh_size - 1])
        return NULL;
    for (size_t i = 0; i < table->sh_size / sizeof(*symbols); i++) {
        const Elf64_Sym *symbol = &symbols[i];
        bool has_it = address == symbol->st_value || address - symbol->st_value < symbol->st_size;
        if (has_it && ELF64_ST_TYPE(symbol->st_info) == STT_FUNC &&
            symbol->st_name < names->sh_size)
            return strings + symbol->st_name;
    }
    return NULL;
}

static const char *name_in_image(struct image image, uintptr_t address)
{
    const Elf64_Ehdr *header = part_of(image, 0, sizeof(*header));
    if (!header || memcmp(header->e_ident, ELFMAG, SELFMAG) != 0)
        return NULL;
    const Elf64_Shdr *sections =
        part_of(image, header->e_shoff, header->e_shnum * sizeof(*sections));
    const char *name = NULL;
    for (size_t i = 0; sections && i < header->e_shnum && !name; i++) {
        const Elf64_Shdr *table = &sections[i];
        if ((table->sh_type == SHT_SYMTAB || table->sh_type == SHT_DYNSYM) &&
            table->sh_link < header->e_shnum)
            name = name_in_table(image, table, &sections[table->sh_link], address);
    }
    return name;
}

bool sf_text_add_function_name(struct sf_text *text, const char *path, uintptr_t address)
{
    /* Not open() and close(), which sfiber-hooks stands in for. */
    int fd = (int)syscall(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    struct stat status;
    size_t size = fstat(fd, &status) == 0 ? (size_t)status.st_size : 0;
    void *start = size ? mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0) : MAP_FAILED;
    syscall(SYS_close, fd);
    if (start == MAP_FAILED)
        return false;
    const char *name = name_in_image((struct image){start, size}, address);
    if (name)
        sf_text_add(text, "%s", name);
    munmap(start, size);
    return name != NULL;
}
