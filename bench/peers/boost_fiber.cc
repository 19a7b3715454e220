// The yields of sfiber/tasks.c, under Boost.Fiber's default scheduler.
#include <boost/fiber/fiber.hpp>
#include <boost/fiber/operations.hpp>

#include "harness/harness.h"

static long turns;

static void take_odd_turns(long count)
{
    while (turns < count) {
        turns += turns % 2;
        boost::this_fiber::yield();
    }
}

static void take_even_turns(long count)
{
    boost::fibers::fiber other(take_odd_turns, count);
    bench_start();
    while (turns < count) {
        turns += 1 - turns % 2;
        boost::this_fiber::yield();
    }
    bench_stop("time", turns);
    other.join();
}

const bench_workload bench_workloads[] = {
    {"yield", take_even_turns},
    {nullptr, nullptr},
};
