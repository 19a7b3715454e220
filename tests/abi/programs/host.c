/* Loads a plugin three times, and calls it from a fiber. It has a malloc of its own. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#include <sfiber.h>

void *__libc_malloc(size_t size);

static volatile int allocations;

void *malloc(size_t size)
{
    void *memory = __libc_malloc(size);
    allocations++;
    return memory;
}

int host_add(int a, int b)
{
    char text[16];
    snprintf(text, sizeof(text), "%d", a + b);
    if (a)
        sfiber_suspend(NULL);
    return (int)strtol(text, NULL, 10);
}

static void *use_plugin(void *path)
{
    void *plugin = dlopen(path, RTLD_LAZY);
    if (!plugin) {
        puts(dlerror());
        exit(1);
    }
    int (*work)(void) = dlsym(plugin, "plugin_work");
    printf("result %d\n", work());
    dlclose(plugin);
    return NULL;
}

int main(int argc, char **argv)
{
    for (int round = 0; round < 3; round++) {
        sfiber *fiber;
        if (sfiber_create(&fiber, NULL, use_plugin, argv[argc - 1]))
            return 1;
        while (!sfiber_done(fiber))
            sfiber_resume(fiber, NULL);
        sfiber_destroy(fiber);
    }
    return allocations == 0;
}
