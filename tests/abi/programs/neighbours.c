/*
 * Runs work() in a fiber between others whose unsafe stacks are full, and prints whether any of
 * those changed. An overflow that hits the guard ends the program first.
 */
#include <stdio.h>
#include <string.h>

#include <sfiber.h>

#define FIBERS 9
#define MIDDLE (FIBERS / 2)

void work(void);

/* For work(), which cannot tell that it stays 0. */
volatile int never;

/* A frame that writes to the unsafe stack wherever the pointer is, and then lets the others look.
 */
__attribute__((noinline)) void scribble(void)
{
    char line[256];
    memset(line, 'X', sizeof(line));
    __asm__ volatile("" : : "r"(line) : "memory");
    sfiber_suspend(NULL);
}

static void *run_work(void *unused)
{
    work();
    return unused;
}

static void *watch_own_stack(void *changed)
{
    char filling[252 * 1024];
    memset(filling, 1, sizeof(filling));
    __asm__ volatile("" : : "r"(filling) : "memory");
    sfiber_suspend(NULL);
    *(int *)changed |= memchr(filling, 'X', sizeof(filling)) != NULL;
    return NULL;
}

int main(void)
{
    static int changed;
    sfiber *fibers[FIBERS];
    sfiber_report_overflows();
    for (int i = 0; i < FIBERS; i++) {
        sfiber_attr attr = {.stack_size = (size_t)256 * 1024};
        if (sfiber_create(&fibers[i], &attr, i == MIDDLE ? run_work : watch_own_stack, &changed))
            return 1;
    }
    for (int round = 0; round < 2; round++) {
        for (int i = 0; i < FIBERS; i++) {
            if (i != MIDDLE)
                sfiber_resume(fibers[i], NULL);
        }
        if (round == 0)
            sfiber_resume(fibers[MIDDLE], NULL);
    }
    puts(changed ? "changed" : "intact");
    return 0;
}
