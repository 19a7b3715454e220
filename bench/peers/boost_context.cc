// The work of sfiber/fibers.c. Switches use jump_fcontext, the bare routine under Boost's classes.
#include <vector>

#include <boost/context/detail/fcontext.hpp>
#include <boost/context/fiber.hpp>
#include <boost/context/fixedsize_stack.hpp>
#include <boost/context/pooled_fixedsize_stack.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>

#include "harness/harness.h"

namespace context = boost::context;
using context::detail::fcontext_t;
using context::detail::jump_fcontext;
using context::detail::transfer_t;

template <typename Stacks> static fcontext_t make_context(void (*fn)(transfer_t))
{
    context::stack_context stack = Stacks(BENCH_STACK_SIZE).allocate();
    return context::detail::make_fcontext(stack.sp, stack.size, fn);
}

static void *plus_one(void *number)
{
    return reinterpret_cast<void *>(reinterpret_cast<uintptr_t>(number) + 1);
}

static void follow(transfer_t from)
{
    for (void *number = nullptr;; number = plus_one(from.data))
        from = jump_fcontext(from.fctx, number);
}

static void switch_pair(long count)
{
    transfer_t from =
        jump_fcontext(make_context<context::protected_fixedsize_stack>(follow), nullptr);
    bench_start();
    while (reinterpret_cast<long>(from.data) < count)
        from = jump_fcontext(from.fctx, plus_one(from.data));
    bench_stop("time", reinterpret_cast<long>(from.data));
}

// A jump yields the context that it left, which the next member stores. The thread is member 0.
static fcontext_t ring[BENCH_RING_FIBERS];
static long ring_switches;

BENCH_NOINLINE static void third_call(fcontext_t *self, fcontext_t *next)
{
    ring_switches++;
    transfer_t from = jump_fcontext(*next, static_cast<void *>(self));
    *static_cast<fcontext_t *>(from.data) = from.fctx;
}

BENCH_NOINLINE static void second_call(fcontext_t *self, fcontext_t *next)
{
    third_call(self, next);
    BENCH_NO_TAIL_CALL();
}

BENCH_NOINLINE static void first_call(fcontext_t *self, fcontext_t *next)
{
    second_call(self, next);
    BENCH_NO_TAIL_CALL();
}

static void ring_member(transfer_t from)
{
    auto *previous = static_cast<fcontext_t *>(from.data);
    *previous = from.fctx;
    fcontext_t *self = previous + 1;
    fcontext_t *next = self == &ring[BENCH_RING_FIBERS - 1] ? ring : self + 1;
    for (;;)
        first_call(self, next);
}

template <typename Stacks> static void switch_round_ring(long count)
{
    for (int i = 1; i < BENCH_RING_FIBERS; i++)
        ring[i] = make_context<Stacks>(ring_member);
    first_call(&ring[0], &ring[1]);
    ring_switches = 0;
    bench_start();
    while (ring_switches < count)
        first_call(&ring[0], &ring[1]);
    bench_stop("time", ring_switches);
}

template <typename Stacks> static void create_warm(long count)
{
    Stacks stacks(BENCH_STACK_SIZE);
    long runs = 0;
    bench_start();
    for (long i = 0; i < count; i++) {
        context::fiber(std::allocator_arg, stacks, [&runs](context::fiber &&caller) {
            runs++;
            return std::move(caller);
        }).resume();
    }
    bench_stop("time", runs);
}

static void create_cold(long count)
{
    // Never destroyed, which would unwind each fiber by an exception.
    static auto *fibers = new std::vector<context::fiber>(static_cast<size_t>(count));
    context::protected_fixedsize_stack stacks(BENCH_STACK_SIZE);
    long runs = 0;
    bench_start();
    for (context::fiber &fiber : *fibers) {
        fiber = context::fiber(std::allocator_arg, stacks, [&runs](context::fiber &&caller) {
                    runs++;
                    return std::move(caller).resume();
                }).resume();
    }
    bench_stop("time", runs);
}

const bench_workload bench_workloads[] = {
    {"switch", switch_pair},
    {"ring", switch_round_ring<context::protected_fixedsize_stack>},
    {"ring-unguarded", switch_round_ring<context::fixedsize_stack>},
    {"create", create_warm<context::pooled_fixedsize_stack>},
    {"create-cold", create_cold},
    {nullptr, nullptr},
};
