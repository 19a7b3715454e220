/* Channels, between tasks on one worker, across workers and with threads. */
#include <pthread.h>
#include <signal.h>
#include <string.h>

#include "sched/tasks.h"

START_TEST(channel_calls_refuse_bad_arguments)
{
    sfiber_chan *ch = int_channel(1);
    int item = 0;

    expect_eq(sfiber_chan_create(NULL, 1, 1), -EINVAL);
    expect_eq(sfiber_chan_create(&ch, SIZE_MAX / 2 + 2, 2), -ENOMEM);
    expect_eq(sfiber_chan_send(NULL, &item, SFIBER_NOW), -EINVAL);
    expect_eq(sfiber_chan_recv(NULL, &item, SFIBER_NOW), -EINVAL);
    expect_eq(sfiber_chan_send(ch, NULL, SFIBER_NOW), -EINVAL);
    expect_eq(sfiber_chan_recv(ch, NULL, SFIBER_NOW), -EINVAL);
    expect(sfiber_chan_length(NULL) == 0);
    sfiber_chan_close(NULL);
    sfiber_chan_destroy(NULL);
    sfiber_chan_destroy(ch);
}
END_TEST

START_TEST(items_of_any_size_go_round_the_buffer_intact)
{
    for (size_t size = 0; size <= 17; size++) {
        unsigned char in[18];
        unsigned char out[18] = {0};
        sfiber_chan *ch;

        expect_eq(sfiber_chan_create(&ch, size, 3), 0);
        for (int i = 1; i < 12; i++) {
            memset(in, i, sizeof in);
            expect_eq(sfiber_chan_send(ch, size ? in : NULL, SFIBER_NOW), 0);
            if (i < 3)
                continue;
            expect(sfiber_chan_length(ch) == 3);
            expect_eq(sfiber_chan_send(ch, in, SFIBER_NOW), -ETIMEDOUT);
            expect_eq(sfiber_chan_recv(ch, size ? out : NULL, SFIBER_NOW), 0);
            memset(in, i - 2, size);
            expect(memcmp(in, out, size) == 0 && out[size] == 0);
        }
        sfiber_chan_destroy(ch);
    }
}
END_TEST

static sfiber_chan *shared;

static void *send_number(void *number)
{
    return AS_POINTER(send_int(shared, (int)AS_NUMBER(number)));
}

NEAR_AND_FAR_TEST(waiters_are_served_in_order)
{
    sfiber_task *tasks[5];

    for (size_t capacity = 0; capacity < 3; capacity++) {
        shared = int_channel(capacity);
        for (int i = 0; i < 5; i++)
            tasks[i] = spawn_parked(send_number, AS_POINTER(i));
        for (int i = 0; i < 5; i++) {
            expect_eq(recv_int(shared, SFIBER_NOW), i);
            expect_eq(join(tasks[i]), 0);
        }
        for (int i = 0; i < 5; i++)
            tasks[i] = spawn_parked(receive_one, shared);
        for (int i = 0; i < 5; i++) {
            expect_eq(sfiber_chan_send(shared, &i, SFIBER_NOW), 0);
            expect_eq(join(tasks[i]), i);
        }
        sfiber_chan_destroy(shared);
    }
}

NEAR_AND_FAR_TEST(a_send_that_fails_leaves_no_item)
{
    sfiber_time deadline = sfiber_after_ms(1);
    int item = 1;

    shared = int_channel(0);
    expect_eq(sfiber_chan_send(shared, &item, deadline), -ETIMEDOUT);
    expect(sfiber_now() >= deadline);

    sfiber_task *sender = spawn_parked(send_number, AS_POINTER(2));

    sfiber_cancel(sender);
    expect_eq(join(sender), -ECANCELED);
    expect_eq(recv_int(shared, SFIBER_NOW), -ETIMEDOUT);
    sfiber_chan_destroy(shared);
}

NEAR_AND_FAR_TEST(close_fails_senders_and_lets_receivers_drain)
{
    shared = int_channel(1);
    expect_eq(send_int(shared, 1), 0);

    sfiber_task *sender = spawn_parked(send_number, AS_POINTER(2));

    sfiber_chan_close(shared);
    sfiber_chan_close(shared);
    expect_eq(join(sender), -EPIPE);
    expect_eq(recv_int(shared, SFIBER_NEVER), 1);
    expect_eq(recv_int(shared, SFIBER_NEVER), -EPIPE);
    expect_eq(send_int(shared, 3), -EPIPE);
    sfiber_chan_destroy(shared);
}

NEAR_AND_FAR_TEST(a_channel_can_be_destroyed_as_soon_as_close_has_woken_its_waiters)
{
    sfiber_chan *ch = int_channel(0);
    sfiber_task *one = spawn_parked(receive_one, ch);
    sfiber_task *two = spawn_parked(receive_one, ch);

    sfiber_chan_close(ch);
    sfiber_chan_destroy(ch);
    expect_eq(join(one), -EPIPE);
    expect_eq(join(two), -EPIPE);
}

static void destroy_under_a_waiter(void)
{
    shared = int_channel(0);
    spawn_parked(receive_one, shared);
    sfiber_chan_destroy(shared);
}

static void run_destroy_under_a_waiter(void)
{
    run_body(1, 0, destroy_under_a_waiter);
}

START_TEST(destroying_a_channel_under_a_waiter_stops_the_program)
{
    assert_dies(run_destroy_under_a_waiter, SIGABRT,
                "a channel was destroyed while it had waiters");
}
END_TEST

enum {
    STREAM = 2000
};

static void *send_stream(void *ch)
{
    for (int i = 0, tries = 0; i < STREAM; tries++) {
        int error = sfiber_chan_send(ch, &i, deadline_of_try(tries, 30));

        expect(error == 0 || error == -ETIMEDOUT);
        i += error == 0;
    }
    sfiber_chan_close(ch);
    return NULL;
}

static void *receive_stream(void *ch)
{
    int count = 0;

    for (int item, tries = 0; (item = recv_int(ch, deadline_of_try(tries, 70))) != -EPIPE;
         tries++) {
        if (item != -ETIMEDOUT)
            expect_eq(item, count++);
    }
    expect_eq(count, STREAM);
    return NULL;
}

TASK_TEST(a_stream_between_a_thread_and_a_task_is_exact_under_timeouts, 1)
{
    for (size_t i = 0; i < 2; i++) {
        sfiber_chan *ch = int_channel(2 * i);
        pthread_t thread;

        expect_eq(pthread_create(&thread, NULL, i ? send_stream : receive_stream, ch), 0);
        (i ? receive_stream : send_stream)(ch);
        pthread_join(thread, NULL);
        sfiber_chan_destroy(ch);
    }
}

struct race {
    sfiber_chan *ch;
    sfiber_time deadline;
    sfiber_task *receiver;
    int send_result;
};

static void *receive_then_sleep(void *arg)
{
    struct race *race = arg;
    int result = recv_int(race->ch, race->deadline);
    sfiber_time next = sfiber_after_ns(200 * MICROSECOND);

    /* The reasons that lost must not end the next wait. */
    sfiber_shield_begin();
    expect_eq(sfiber_sleep_until(next), 0);
    expect(sfiber_now() >= next);
    return AS_POINTER(result);
}

static void land(struct race *race, char event)
{
    int item = 1;

    if (event == 'w') {
        race->send_result = sfiber_chan_send(race->ch, &item, SFIBER_NOW);
    } else if (event == 'c') {
        sfiber_cancel(race->receiver);
    } else if (event == 'd') {
        spin_until(race->deadline);
    } else {
        /* The timer too has fired when this returns, and perhaps the receiver has run. */
        spin_until(race->deadline);
        sfiber_sleep_until(sfiber_after_ns(MICROSECOND));
    }
}

NEAR_AND_FAR_TEST(wake_deadline_and_cancel_in_every_order_give_one_outcome)
{
    static const char orders[][4] = {"wcd", "wdc", "cwd", "cdw", "dwc",
                                     "dcw", "wtc", "ctw", "twc", "tcw"};
    struct race race = {.ch = int_channel(0)};
    bool seen[3] = {false};

    for (int round = 0; round < 200 || !(seen[0] && seen[1] && seen[2]); round++) {
        /* On a slow machine, only a longer deadline lets a wake or a cancel come first. */
        int doublings = round < 200 ? 0 : (round - 200) / 10;

        expect(doublings < 14);
        race.deadline = sfiber_after_ns(((200 + round * 2) * MICROSECOND) << doublings);
        race.receiver = spawn_parked(receive_then_sleep, &race);
        for (const char *event = orders[round % 10]; *event; event++)
            land(&race, *event);

        intptr_t result = join(race.receiver);

        if (race.send_result == 0)
            expect_eq(result, 1);
        else
            expect(result == -ETIMEDOUT || result == -ECANCELED);
        seen[0] |= result == 1;
        seen[1] |= result == -ETIMEDOUT;
        seen[2] |= result == -ECANCELED;
    }
    sfiber_chan_destroy(race.ch);
}

/* On one worker the cancelled receiver has not run by then. */
NEAR_AND_FAR_TEST(close_and_destroy_are_safe_when_a_waiter_has_just_given_up)
{
    sfiber_chan *ch = int_channel(0);
    sfiber_task *task = spawn_parked(receive_one, ch);

    sfiber_cancel(task);
    sfiber_chan_close(ch);
    sfiber_chan_destroy(ch);

    intptr_t result = join(task);

    expect(result == -ECANCELED || result == -EPIPE);
}

void add_tests(TCase *tests)
{
    tcase_add_test(tests, channel_calls_refuse_bad_arguments);
    tcase_add_test(tests, items_of_any_size_go_round_the_buffer_intact);
    add_near_and_far(tests, waiters_are_served_in_order);
    add_near_and_far(tests, a_send_that_fails_leaves_no_item);
    add_near_and_far(tests, close_fails_senders_and_lets_receivers_drain);
    add_near_and_far(tests, a_channel_can_be_destroyed_as_soon_as_close_has_woken_its_waiters);
    tcase_add_test(tests, destroying_a_channel_under_a_waiter_stops_the_program);
    tcase_add_test(tests, a_stream_between_a_thread_and_a_task_is_exact_under_timeouts);
    add_near_and_far(tests, wake_deadline_and_cancel_in_every_order_give_one_outcome);
    add_near_and_far(tests, close_and_destroy_are_safe_when_a_waiter_has_just_given_up);
}
