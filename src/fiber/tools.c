#include "fiber/tools.h"

#include "fiber/thread.h"

#define OPTIONAL __attribute__((weak, visibility("default")))
OPTIONAL void __sanitizer_start_switch_fiber(void **fake_stack, const void *low, size_t size);
OPTIONAL void __sanitizer_finish_switch_fiber(void *fake_stack, const void **low, size_t *size);
OPTIONAL void __asan_unpoison_memory_region(const volatile void *start, size_t size);
OPTIONAL void __lsan_register_root_region(const void *start, size_t size);
OPTIONAL void __lsan_unregister_root_region(const void *start, size_t size);
OPTIONAL void *__tsan_get_current_fiber(void);
OPTIONAL void *__tsan_create_fiber(unsigned flags);
OPTIONAL void __tsan_destroy_fiber(void *fiber);
OPTIONAL void __tsan_switch_to_fiber(void *fiber, unsigned flags);
OPTIONAL void __tsan_set_fiber_name(void *fiber, const char *name);

enum valgrind_request {
    VALGRIND_IS_RUNNING = 0x1001,
    VALGRIND_ADD_STACK = 0x1501,
    VALGRIND_REMOVE_STACK = 0x1502,
};

bool sf_tools_present;

static uintptr_t ask_valgrind(enum valgrind_request request, uintptr_t first, uintptr_t second)
{
    const uintptr_t words[6] = {request, first, second};
    return sf_valgrind_request(words);
}

void sf_tools_detect(void)
{
    sf_tools_present = __sanitizer_start_switch_fiber || __lsan_register_root_region ||
                       __tsan_switch_to_fiber || ask_valgrind(VALGRIND_IS_RUNNING, 0, 0);
}

void sf_tools_add_thread(sfiber *own)
{
    if (__tsan_get_current_fiber)
        own->tsan_fiber = __tsan_get_current_fiber();
}

void sf_tools_add_fiber(sfiber *fiber)
{
    const struct sf_stack *stack = &fiber->stacks[SF_MACHINE];
    fiber->asan_fake_stack = NULL;
    if (__lsan_register_root_region)
        __lsan_register_root_region((void *)stack->low, stack->size);
    if (__tsan_create_fiber) {
        fiber->tsan_fiber = __tsan_create_fiber(0);
        if (fiber->name[0])
            __tsan_set_fiber_name(fiber->tsan_fiber, fiber->name);
    }
    fiber->valgrind_stack = ask_valgrind(VALGRIND_ADD_STACK, stack->low, sf_stack_high(stack) - 1);
}

/* AddressSanitizer frees a fake stack only as its fiber leaves for good, so act that out. */
SF_UNSEEN_BY_SANITIZERS static void free_fake_stack(void *fake_stack)
{
    void *own_fake_stack = NULL;
    const void *low = NULL;
    size_t size = 0;
    __sanitizer_start_switch_fiber(&own_fake_stack, NULL, 0);
    __sanitizer_finish_switch_fiber(fake_stack, &low, &size);
    __sanitizer_start_switch_fiber(NULL, low, size);
    __sanitizer_finish_switch_fiber(own_fake_stack, NULL, NULL);
}

void sf_tools_remove_fiber(sfiber *fiber)
{
    const struct sf_stack *stack = &fiber->stacks[SF_MACHINE];
    if (fiber->asan_fake_stack)
        free_fake_stack(fiber->asan_fake_stack);
    if (__asan_unpoison_memory_region)
        __asan_unpoison_memory_region((void *)stack->low, stack->size);
    if (__lsan_unregister_root_region)
        __lsan_unregister_root_region((void *)stack->low, stack->size);
    if (__tsan_destroy_fiber)
        __tsan_destroy_fiber(fiber->tsan_fiber);
    ask_valgrind(VALGRIND_REMOVE_STACK, fiber->valgrind_stack, 0);
}

SF_UNSEEN_BY_SANITIZERS void sf_tools_leave(sfiber *self, sfiber *to)
{
    const struct sf_stack *stack = &to->stacks[SF_MACHINE];
    sf_thread.left = self;
    if (__sanitizer_start_switch_fiber)
        __sanitizer_start_switch_fiber(self->state == SF_FIBER_DONE ? NULL : &self->asan_fake_stack,
                                       (void *)stack->low, stack->size);
    if (__tsan_switch_to_fiber)
        __tsan_switch_to_fiber(to->tsan_fiber, 0);
}

SF_UNSEEN_BY_SANITIZERS void sf_tools_arrive(sfiber *self)
{
    if (!__sanitizer_finish_switch_fiber)
        return;
    const void *low = NULL;
    size_t size = 0;
    __sanitizer_finish_switch_fiber(self->asan_fake_stack, &low, &size);
    self->asan_fake_stack = NULL;
    /* This is how the bounds of the thread's own stack are learnt. */
    if (sf_thread.left == &sf_thread.own)
        sf_thread.own.stacks[SF_MACHINE] = (struct sf_stack){.low = (uintptr_t)low, .size = size};
}

SF_UNSEEN_BY_SANITIZERS void *sf_tools_switch(sfiber *self, sfiber *to, void *value)
{
    sf_tools_leave(self, to);
    value = sf_arch_switch_unchecked(to, value);
    sf_tools_arrive(self);
    return value;
}
