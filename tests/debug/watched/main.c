#include <dlfcn.h>

#include "scenario.h"

FRAME void escape(volatile void *pointer)
{
    __asm__ volatile("" : : "r"(pointer) : "memory");
}

FRAME void fill_a_frame(void)
{
    volatile long array[256];
    for (int i = 0; i < 256; i++)
        array[i] = i;
    /* Never moved to a fake stack. */
    volatile size_t size = 4096;
    volatile char *more = __builtin_alloca(size);
    for (size_t i = 0; i < size; i += 8)
        more[i] = 1;
    escape(array);
    escape(more);
}

sfiber *create(const char *name, sfiber_fn *fn, void *arg)
{
    sfiber *fiber;
    REQUIRE(sfiber_create(&fiber, &(sfiber_attr){.name = name}, fn, arg) == 0);
    return fiber;
}

sfiber_task *spawn_on(int worker, const char *name, sfiber_fn *fn, void *arg)
{
    sfiber_task *task;
    sfiber_attr attr = {.name = name, .worker = SFIBER_ON_WORKER(worker)};
    REQUIRE(sfiber_spawn(&task, &attr, fn, arg) == 0);
    return task;
}

void *join(sfiber_task *task)
{
    void *result;
    REQUIRE(sfiber_join(task, &result, SFIBER_NEVER) == 0);
    return result;
}

void run_on_three_workers(sfiber_fn *fn)
{
    REQUIRE(sfiber_run(&(sfiber_run_attr){.workers = 3}, fn, NULL, NULL) == 0);
}

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++) {
        char name[64];
        snprintf(name, sizeof(name), "scenario_%s", argv[i]);
        void (*scenario)(void) = (void (*)(void))dlsym(RTLD_DEFAULT, name);
        REQUIRE(scenario);
        scenario();
    }
    return 0;
}
