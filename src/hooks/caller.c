#include "hooks/caller.h"

#include <dlfcn.h>
#include <string.h>
#include <unwind.h>

#include "arch/context.h"
#include "hooks/task.h"

SF_OPTIONAL void __asan_init(void);

/* What each function of the hooks keeps at its frame pointer. */
struct frame_record {
    const struct frame_record *outer;
    uintptr_t return_address;
};

static struct sf_object object_at(void *address)
{
#if __GLIBC_PREREQ(2, 35)
    struct dl_find_object found;
    if (_dl_find_object(address, &found) == 0)
        return (struct sf_object){found.dlfo_link_map, found.dlfo_map_start};
#else
    Dl_info found;
    void *map;
    if (dladdr1(address, &found, &map, RTLD_DL_LINKMAP))
        return (struct sf_object){map, found.dli_fbase};
#endif
    return (struct sf_object){0};
}

static bool is_interceptor(void *address)
{
    Dl_info found;
    return dladdr(address, &found) &&
           (strstr(found.dli_fname, "/libasan.") ||
            (found.dli_sname && strstr(found.dli_sname, "__interceptor_")));
}

static _Unwind_Reason_Code stop_at_caller(struct _Unwind_Context *frame, void *caller)
{
    void *address = (void *)(_Unwind_GetIP(frame) - 1);
    struct sf_object object = object_at(address);
    if (object.map == object_at(&sf_hook_path).map || is_interceptor(address))
        return _URC_NO_REASON;
    *(struct sf_object *)caller = object;
    return _URC_END_OF_STACK;
}

struct sf_object sf_calling_object(void)
{
    /* AddressSanitizer's stand-ins come between a caller and the hooks, and keep no records. */
    if (__asan_init) {
        struct sf_object caller = {0};
        _Unwind_Backtrace(stop_at_caller, &caller);
        return caller;
    }
    const struct link_map *own = object_at(&sf_hook_path).map;
    for (const struct frame_record *frame = __builtin_frame_address(0);; frame = frame->outer) {
        struct sf_object object =
            object_at((void *)(sf_plain_return_address(frame->return_address) - 1));
        if (object.map != own)
            return object;
    }
}

bool sf_caller_accepts_only_eintr(void)
{
    static const char *const libraries[] = {"libev", "libuv", "libzmq"};
    const struct link_map *map = sf_calling_object().map;
    const char *file = map ? basename(map->l_name) : "";
    /* A bundled copy often has a hash after its name. */
    size_t length = strcspn(file, ".-");
    for (size_t i = 0; i < SF_COUNT_OF(libraries); i++) {
        if (length == strlen(libraries[i]) && memcmp(file, libraries[i], length) == 0)
            return true;
    }
    return false;
}
