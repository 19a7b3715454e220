/*
 * Runs work() in a fiber between others whose unsafe stacks are full, and prints whether any of
 * those changed. It does so too if an overflow hits the guard and ends the program.
 */
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include <sfiber.h>

#define FIBERS 9
#define MIDDLE (FIBERS / 2)
#define FILLING ((size_t)252 * 1024)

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

static const char *fillings[FIBERS];

static void *fill_own_stack(void *place)
{
    char filling[FILLING];
    memset(filling, 1, sizeof(filling));
    *(const char **)place = filling;
    sfiber_suspend(NULL);
    return NULL;
}

static void print_verdict(void)
{
    const char *verdict = "intact\n";
    for (int i = 0; i < FIBERS; i++) {
        if (fillings[i] && memchr(fillings[i], 'X', FILLING))
            verdict = "changed\n";
    }
    if (write(STDOUT_FILENO, verdict, strlen(verdict)) < 0)
        _exit(1);
}

static struct sigaction overflow_report;

/* The fault comes again on the return, and is then reported. */
static void on_fault(int number)
{
    print_verdict();
    sigaction(number, &overflow_report, NULL);
}

int main(void)
{
    sfiber *fibers[FIBERS];
    sfiber_report_overflows();
    sigaction(SIGSEGV, &(struct sigaction){.sa_handler = on_fault, .sa_flags = SA_ONSTACK},
              &overflow_report);
    for (int i = 0; i < FIBERS; i++) {
        sfiber_attr attr = {.stack_size = (size_t)256 * 1024};
        if (sfiber_create(&fibers[i], &attr, i == MIDDLE ? run_work : fill_own_stack, &fillings[i]))
            return 1;
    }
    for (int i = 0; i < FIBERS; i++) {
        if (i != MIDDLE)
            sfiber_resume(fibers[i], NULL);
    }
    sfiber_resume(fibers[MIDDLE], NULL);
    print_verdict();
    return 0;
}
