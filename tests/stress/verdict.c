#include "stress/verdict.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <sfiber.h>

extern struct event __start_stress_events[], __stop_stress_events[];

void fail_test(const char *format, ...)
{
    static atomic_flag failing = ATOMIC_FLAG_INIT;
    char message[512];
    va_list arguments;

    while (atomic_flag_test_and_set(&failing))
        pause();
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    sfiber_dump(STDERR_FILENO, SFIBER_DUMP_BACKTRACES);
    fprintf(stderr, "FAILED: %s\n", message);
    _exit(EXIT_FAILURE);
}

/* Returns -1 for all but the first event with its text. */
static long total_of(const struct event *event)
{
    long total = 0;

    for (struct event *other = __start_stress_events; other < __stop_stress_events; other++) {
        if (strcmp(other->text, event->text) != 0)
            continue;
        if (other < event)
            return -1;
        total += other->count;
    }
    return total;
}

const char *missing_event(void)
{
    for (struct event *event = __start_stress_events; event < __stop_stress_events; event++) {
        if (total_of(event) == 0)
            return event->text;
    }
    return NULL;
}

void print_events(void)
{
    for (struct event *event = __start_stress_events; event < __stop_stress_events; event++) {
        long total = total_of(event);

        if (total >= 0)
            printf("%12ld  %s\n", total, event->text);
    }
    fflush(stdout);
}
