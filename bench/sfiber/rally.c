#include "sfiber/rally.h"

#include "harness/harness.h"

struct rally {
    sfiber_chan *there;
    sfiber_chan *back;
    sfiber_time deadline;
};

static void *return_each(void *arg)
{
    const struct rally *rally = arg;
    long number;
    while (sfiber_chan_recv(rally->there, &number, rally->deadline) == 0) {
        number++;
        BENCH_CHECK(sfiber_chan_send(rally->back, &number, rally->deadline));
    }
    return NULL;
}

void bench_rally(const char *name, long count, sfiber_time deadline)
{
    struct rally rally = {.deadline = deadline};
    sfiber_attr attr = {.worker = SFIBER_ON_WORKER(sfiber_worker_count() - 1)};
    sfiber_task *partner;
    BENCH_CHECK(sfiber_chan_create(&rally.there, sizeof(long), 0));
    BENCH_CHECK(sfiber_chan_create(&rally.back, sizeof(long), 0));
    BENCH_CHECK(sfiber_spawn(&partner, &attr, return_each, &rally));

    long number = 0;
    bench_start();
    while (number < count) {
        number++;
        BENCH_CHECK(sfiber_chan_send(rally.there, &number, deadline));
        BENCH_CHECK(sfiber_chan_recv(rally.back, &number, deadline));
    }
    bench_stop(name, number);

    sfiber_chan_close(rally.there);
    BENCH_CHECK(sfiber_join(partner, NULL, SFIBER_NEVER));
    sfiber_chan_destroy(rally.there);
    sfiber_chan_destroy(rally.back);
}
