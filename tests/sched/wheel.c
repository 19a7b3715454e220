/* The timer wheel alone, on a made-up clock. */
#include <stdlib.h>

#include "sched/tasks.h"
#include "sched/timers.h"

struct probe {
    struct sf_timer timer;
    sfiber_time wanted; /* 0 unless it should be armed */
};

static struct sf_timers wheel;
static sfiber_time now;
static struct probe *last_fired;
static size_t fired;

static void record(struct sf_timer *timer)
{
    struct probe *probe = (struct probe *)timer;

    expect(probe->wanted && probe->wanted <= now);
    expect(!last_fired || last_fired->timer.deadline <= timer->deadline);
    probe->wanted = 0;
    last_fired = probe;
    fired++;
}

static void arm(struct probe *probe, sfiber_time deadline)
{
    probe->wanted = deadline;
    probe->timer.fire = record;
    sf_timer_arm(&wheel, &probe->timer, deadline);
}

static void advance_to(sfiber_time time)
{
    now = time;
    last_fired = NULL;
    sf_timers_fire(&wheel, now);
}

START_TEST(random_operations_agree_with_a_plain_array)
{
    static struct probe probes[200];
    uint64_t seed = 1;

    now = 1;
    for (int step = 0; step < 30000; step++) {
        struct probe *probe = &probes[next_random(&seed) % 200];
        uint64_t shift = next_random(&seed) % 56;

        sf_timer_disarm(&wheel, &probe->timer);
        probe->wanted = 0;
        if (step % 4)
            arm(probe, now + (sfiber_time)(next_random(&seed) >> shift));
        else
            advance_to(now + (sfiber_time)(next_random(&seed) >> shift >> 8));

        sfiber_time next = sf_timers_next(&wheel);

        for (probe = probes; probe < probes + 200; probe++) {
            expect_eq(sf_timer_armed(&probe->timer), probe->wanted != 0);
            expect(!probe->wanted || probe->wanted >= next);
        }
        expect(step % 4 || next > now);
    }
    expect(fired > 5000);
}
END_TEST

START_TEST(a_million_fire_in_order_and_once)
{
    enum {
        COUNT = 1000000
    };
    struct probe *probes = calloc(COUNT, sizeof *probes);
    uint64_t seed = 1;

    for (size_t i = 0; i < COUNT; i++)
        arm(&probes[i], 1 + (sfiber_time)(next_random(&seed) % (60000 * MILLISECOND)));
    for (size_t i = 0; i < COUNT; i += 2) {
        sf_timer_disarm(&wheel, &probes[i].timer);
        probes[i].wanted = 0;
    }
    advance_to(SFIBER_NEVER - 1);
    expect_eq((intmax_t)fired, COUNT / 2);
    expect_eq(sf_timers_next(&wheel), SFIBER_NEVER);
    free(probes);
}
END_TEST

START_TEST(a_lone_timer_needs_one_wake_up_and_a_withdrawn_one_none)
{
    struct probe probe = {0};

    arm(&probe, 123456789012345);
    sf_timer_disarm(&wheel, &probe.timer);
    expect_eq(sf_timers_next(&wheel), SFIBER_NEVER);

    arm(&probe, SFIBER_NEVER - 1);
    expect_eq(sf_timers_next(&wheel), SFIBER_NEVER - 1);
    advance_to(SFIBER_NEVER - 2);
    expect(!fired);
    advance_to(SFIBER_NEVER - 1);
    expect(fired);
}
END_TEST

START_TEST(equal_deadlines_fire_in_the_order_of_arming)
{
    struct probe probes[3] = {0};

    for (int i = 0; i < 3; i++)
        arm(&probes[i], 1000000);
    advance_to(1000000);
    ck_assert_ptr_eq(last_fired, &probes[2]);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, random_operations_agree_with_a_plain_array);
    tcase_add_test(tests, a_million_fire_in_order_and_once);
    tcase_add_test(tests, a_lone_timer_needs_one_wake_up_and_a_withdrawn_one_none);
    tcase_add_test(tests, equal_deadlines_fire_in_the_order_of_arming);
}
