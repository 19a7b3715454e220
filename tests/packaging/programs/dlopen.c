/*
 * Loads the library named by its argument, as another language would. A thread that was there
 * before uses it, and ends only after dlclose(), when the library's thread destructors still run.
 */
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include <sfiber.h>

#define LOADED(name) ((__typeof__(&(name)))symbol(#name))

static void *library;
static pthread_barrier_t step;

static void *symbol(const char *name)
{
    void *address = dlsym(library, name);
    if (!address) {
        puts(dlerror());
        exit(1);
    }
    return address;
}

static void *fiber_body(void *text)
{
    return LOADED(sfiber_suspend)(text);
}

static void *task_body(void *text)
{
    return LOADED(sfiber_yield)() == 0 ? text : "cannot yield";
}

static void use_library(void)
{
    sfiber *fiber;
    void *result;
    if (LOADED(sfiber_create)(&fiber, NULL, fiber_body, "fiber") < 0 ||
        LOADED(sfiber_run)(NULL, task_body, "task", &result) < 0)
        exit(1);
    printf("%s %s\n", (char *)LOADED(sfiber_resume)(fiber, NULL), (char *)result);
    LOADED(sfiber_destroy)(fiber);
}

static void *older_thread(void *arg)
{
    pthread_barrier_wait(&step);
    use_library();
    pthread_barrier_wait(&step);
    pthread_barrier_wait(&step);
    return arg;
}

int main(int argc, char **argv)
{
    pthread_barrier_init(&step, NULL, 2);
    for (int round = 0; round < 2; round++) {
        pthread_t thread;
        if (argc != 2 || pthread_create(&thread, NULL, older_thread, NULL) != 0)
            return 1;
        library = dlopen(argv[1], RTLD_NOW | RTLD_LOCAL);
        if (!library) {
            puts(dlerror());
            return 1;
        }
        use_library();
        pthread_barrier_wait(&step);
        pthread_barrier_wait(&step);
        if (dlclose(library) != 0)
            return 1;
        pthread_barrier_wait(&step);
        pthread_join(thread, NULL);
    }
    return 0;
}
