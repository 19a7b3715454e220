/* Correct uses of bare fibers. */
#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <unistd.h>

#include "scenario.h"

static void *suspend_among_locals(void *depth)
{
    char before[40];
    escape(before);
    if (depth)
        suspend_among_locals((void *)((size_t)depth - 1));
    else
        sfiber_suspend(NULL);
    fill_a_frame();
    escape(before);
    return NULL;
}

static void *fill(void *unused)
{
    fill_a_frame();
    return unused;
}

/* More at once than the cache keeps whole, and half are dropped with their frames live. */
SCENARIO(reused_stacks)
{
    for (int round = 0; round < 3; round++) {
        sfiber *fibers[40];
        for (size_t i = 0; i < 40; i++) {
            fibers[i] = create(NULL, round == 1 ? fill : suspend_among_locals, (void *)i);
            sfiber_resume(fibers[i], NULL);
        }
        for (size_t i = 0; i < 40; i++) {
            if (i % 2 && !sfiber_done(fibers[i]))
                sfiber_resume(fibers[i], NULL);
            REQUIRE(sfiber_destroy(fibers[i]) == 0);
        }
        if (round == 0)
            sfiber_trim();
    }
}

FRAME static void jump_from_depth(jmp_buf *target, int depth)
{
    char local[100];
    escape(local);
    if (depth == 0) {
        sfiber_suspend(NULL);
        longjmp(*target, 1);
    }
    if (depth > 0)
        jump_from_depth(target, depth - 1);
    escape(local);
}

static void *jump_about(void *unused)
{
    for (volatile int i = 0; i < 50; i++) {
        jmp_buf target;
        if (!setjmp(target))
            jump_from_depth(&target, i % 8);
        fill_a_frame();
    }
    return unused;
}

SCENARIO(longjmp)
{
    static jmp_buf target;
    sfiber *const fibers[] = {create(NULL, jump_about, NULL), create(NULL, jump_about, NULL)};
    if (!setjmp(target)) {
        while (!sfiber_done(fibers[0])) {
            sfiber_resume(fibers[0], NULL);
            sfiber_resume(fibers[1], NULL);
        }
        longjmp(target, 1);
    }
    sfiber_destroy(fibers[0]);
    sfiber_destroy(fibers[1]);
}

static void *make_and_abandon(void *unused)
{
    (void)unused;
    sfiber *fiber = create(NULL, suspend_among_locals, (void *)3);
    sfiber_resume(fiber, NULL);
    return fiber;
}

SCENARIO(fiber_outlives_its_thread)
{
    pthread_t thread;
    void *fiber;
    REQUIRE(pthread_create(&thread, NULL, make_and_abandon, NULL) == 0);
    pthread_join(thread, &fiber);
    REQUIRE(sfiber_destroy(fiber) == 0);
    fiber = create(NULL, fill, NULL);
    sfiber_resume(fiber, NULL);
    sfiber_destroy(fiber);
}

SCENARIO(inspection)
{
    int fd = open("/dev/null", O_WRONLY);
    for (int round = 0; round < 2; round++) {
        sfiber *fiber;
        void *frames[32];
        sfiber_attr attr = {.flags = SFIBER_MEASURE_STACK};
        REQUIRE(sfiber_create(&fiber, &attr, suspend_among_locals, (void *)4) == 0);
        sfiber_resume(fiber, NULL);
        REQUIRE(sfiber_backtrace(fiber, frames, 32) > 4);
        REQUIRE(sfiber_dump(fd, SFIBER_DUMP_BACKTRACES) == 0);
        REQUIRE(sfiber_get_stats(&(sfiber_stats){0}) == 0);
        sfiber_resume(fiber, NULL);
        REQUIRE(sfiber_stack_peak(fiber) > 4096);
        sfiber_destroy(fiber);
    }
    close(fd);
}

/* The only pointers to the blocks are a local whose address is taken, and one whose is not. */
FRAME static void hold_blocks_across(sfiber *next)
{
    void *in_memory = malloc(111);
    escape(&in_memory);
    void *in_register = malloc(112);
    escape(in_register);
    fill_a_frame();
    sfiber_resume(next, NULL);
    free(in_memory);
    free(in_register);
}

static void *leave(void *unused)
{
    (void)unused;
    exit(0);
}

static void *hold_blocks(void *next)
{
    hold_blocks_across(next);
    return NULL;
}

/* It ends the program. */
SCENARIO(exit_with_fibers_suspended)
{
    hold_blocks_across(create(NULL, hold_blocks, create(NULL, leave, NULL)));
}
