/* Faults that a tool must catch. Each comes after a switch, on a stack that was used before. */
#include <sched.h>
#include <stdatomic.h>

#include "scenario.h"

/* NOLINTBEGIN(clang-analyzer-*): these are the faults. */

static volatile int index_past_end = 16;
static volatile char *volatile dangling;

static void run_twice_suspended(sfiber_fn *fn)
{
    for (int round = 0; round < 2; round++) {
        sfiber *fiber = create("culprit", fn, NULL);
        for (int step = 0; step <= round; step++)
            sfiber_resume(fiber, NULL);
        sfiber_destroy(fiber);
    }
}

static void *overrun_the_stack(void *unused)
{
    char array[16];
    escape(array);
    sfiber_suspend(NULL);
    array[index_past_end] = 1;
    escape(array);
    return unused;
}

SCENARIO(stack_overrun)
{
    run_twice_suspended(overrun_the_stack);
}

static void *overrun_the_heap(void *unused)
{
    sfiber_suspend(NULL);
    char *block = malloc(16);
    block[index_past_end] = 1;
    escape(block);
    free(block);
    return unused;
}

SCENARIO(heap_overrun)
{
    run_twice_suspended(overrun_the_heap);
}

FRAME static void leave_a_pointer(void)
{
    char array[16];
    dangling = array;
    sfiber_suspend(NULL);
}

static void *use_after_return(void *unused)
{
    leave_a_pointer();
    *dangling = 1;
    return unused;
}

SCENARIO(use_after_return)
{
    run_twice_suspended(use_after_return);
}

static void *use_uninitialised(void *unused)
{
    int array[64];
    escape(array);
    sfiber_suspend(NULL);
    if (array[index_past_end] == 12345)
        puts("by chance");
    return unused;
}

SCENARIO(uninitialised)
{
    run_twice_suspended(use_uninitialised);
}

static void *lose_a_block(void *unused)
{
    escape(malloc(77));
    sfiber_suspend(NULL);
    return unused;
}

SCENARIO(leak)
{
    run_twice_suspended(lose_a_block);
}

/* NOLINTEND(clang-analyzer-*) */

static long unguarded;
static atomic_int step;

/* Relaxed, so the steps come in turn and yet order nothing. */
static void take_step(int number)
{
    while (atomic_load_explicit(&step, memory_order_relaxed) != number) {
        sfiber_yield();
        sched_yield();
    }
    if (number >= 2)
        unguarded++;
    atomic_store_explicit(&step, number + 1, memory_order_relaxed);
}

static void *race(void *first)
{
    for (int number = (int)(intptr_t)first; number < 4; number += 2)
        take_step(number);
    while (atomic_load_explicit(&step, memory_order_relaxed) < 4)
        sched_yield();
    return NULL;
}

static void *start_a_race(void *unused)
{
    sfiber_task *tasks[] = {spawn_on(1, "hare", race, (void *)0),
                            spawn_on(2, "tortoise", race, (void *)1)};
    join(tasks[0]);
    join(tasks[1]);
    escape(&unguarded);
    return unused;
}

SCENARIO(race)
{
    run_on_three_workers(start_a_race);
}
