#ifndef BENCH_SFIBER_RALLY_H
#define BENCH_SFIBER_RALLY_H

#include <sfiber.h>

/*
 * Times `count` hand-offs, to and fro over two rendezvous channels, between the calling task and a
 * new one on the last worker. Every wait has the given deadline.
 */
void bench_rally(const char *name, long count, sfiber_time deadline);

#endif
