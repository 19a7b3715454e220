#include "base/resident.h"

#include <dlfcn.h>
#include <link.h>
#include <stdbool.h>

#include "base/compiler.h"
#include "base/fatal.h"

/* This module's own. A static program has none. */
extern const ElfW(Dyn) sf_dynamic_section[] __asm__("_DYNAMIC") __attribute__((weak)) SF_HIDDEN;

static bool can_be_unloaded(void)
{
    if (!sf_dynamic_section)
        return false;
    for (const ElfW(Dyn) *entry = sf_dynamic_section; entry->d_tag != DT_NULL; entry++) {
        /* Only a program has DT_DEBUG. */
        if (entry->d_tag == DT_DEBUG ||
            (entry->d_tag == DT_FLAGS_1 && (entry->d_un.d_val & (DF_1_NODELETE | DF_1_PIE))))
            return false;
    }
    return true;
}

void sf_stay_resident(void)
{
    if (!can_be_unloaded())
        return;
    /* To name dlopen() would earn each static program a warning from the linker. */
    __typeof__(&dlopen) open_module = (__typeof__(&dlopen))dlsym(RTLD_DEFAULT, "dlopen");
    Dl_info module;
    if (!open_module || !dladdr(sf_dynamic_section, &module) ||
        !open_module(module.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE))
        sf_report("a module with libsfiber.a cannot be kept loaded: link it with -z nodelete");
}
