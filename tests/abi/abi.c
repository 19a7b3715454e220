#include "abi/abi.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Check's assertions write to a file, which signal handlers and 100,000 rounds cannot afford. */
NOINLINE void descend(int depth, void (*at_bottom)(void))
{
    char marks[64];
    memset(marks, depth, sizeof(marks));
    __asm__ volatile("" : : "r"(marks) : "memory");
    struct pointers before = read_pointers();
    if (depth > 0)
        descend(depth - 1, at_bottom);
    else if (at_bottom)
        at_bottom();
    struct pointers after = read_pointers();
    if (before.shadow != after.shadow || before.unsafe != after.unsafe)
        abort();
    for (size_t i = 0; i < sizeof(marks); i++) {
        if (marks[i] != (char)depth)
            abort();
    }
}

void assert_in_library(const void *return_address)
{
    descend(3, NULL);
    if (!HAS_SHADOW_STACK)
        return;
    Dl_info caller;
    uintptr_t without_signature = (uintptr_t)return_address & ((UINT64_C(1) << 48) - 1);
    ck_assert(dladdr((void *)without_signature, &caller));
    ck_assert_msg(strstr(caller.dli_fname, "libsfiber-hardened"), "called by %s", caller.dli_fname);
}

static void *run_below_frames(void *body)
{
    descend(5, (void (*)(void))body);
    return body;
}

static void *run_in_fiber(void *body)
{
    sfiber *fiber;
    ck_assert_int_eq(sfiber_create(&fiber, NULL, run_below_frames, body), 0);
    ck_assert_ptr_eq(sfiber_resume(fiber, NULL), body);
    ck_assert_int_eq(sfiber_destroy(fiber), 0);
    return NULL;
}

void run_at(int place, void (*body)(void))
{
    pthread_t thread;
    if (place == 0) {
        run_below_frames((void *)body);
    } else if (place == 1) {
        run_in_fiber((void *)body);
    } else {
        ck_assert_int_eq(pthread_create(&thread, NULL, run_in_fiber, (void *)body), 0);
        ck_assert_int_eq(pthread_join(thread, NULL), 0);
    }
}

bool is_readable(uintptr_t address)
{
    int ends[2];
    ck_assert_int_eq(pipe(ends), 0);
    bool readable = write(ends[1], (const void *)address, 1) == 1;
    close(ends[0]);
    close(ends[1]);
    return readable;
}
