/*
 * One link of a ring of calls. It is compiled many times, with other schemes, as NAME calling NEXT.
 * Each link also leaves by longjmp, takes a signal and switches fibers.
 */
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <sfiber.h>

#ifndef NAME
#define NAME first
#define NEXT second
#endif

int NEXT(int depth, jmp_buf way_out);

int NAME(int depth, jmp_buf way_out)
{
    char text[32];
    time_t when = (time_t)depth * 86400;
    struct tm parts;
    snprintf(text, sizeof(text), "%2$d %1$.0f", 1.0, gmtime_r(&when, &parts)->tm_yday);
    raise(SIGUSR1);
    sfiber_suspend(NULL);
    if (depth == 0 && way_out)
        longjmp(way_out, 1);
    int sum = depth ? NEXT(depth - 1, way_out) : 0;
    return sum + (int)strtol(text, NULL, 10);
}
