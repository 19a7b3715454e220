/* Correct uses of the runtime. Each hands plain memory between threads in one way. */
#include <pthread.h>
#include <string.h>

#include "scenario.h"

#define ROUNDS 200

static long total;
static sfiber_chan *channel;

static void *increment(void *number)
{
    fill_a_frame();
    ++*(long *)number;
    return number;
}

static int increment_as_member(void *number)
{
    increment(number);
    return 0;
}

static void *spawn_join_and_group(void *unused)
{
    long numbers[12] = {0};
    for (int round = 0; round < 12; round++) {
        sfiber_task *tasks[12];
        sfiber_group *group;
        for (int i = 0; i < 12; i++)
            tasks[i] = spawn_on((i + round) % 4 - 1, NULL, increment, &numbers[i]);
        for (int i = 0; i < 12; i++)
            REQUIRE(*(long *)join(tasks[i]) == 2 * round + 1);
        REQUIRE(sfiber_group_create(&group, NULL) == 0);
        for (int i = 0; i < 12; i++)
            REQUIRE(sfiber_group_spawn(group, NULL, increment_as_member, &numbers[i]) == 0);
        REQUIRE(sfiber_group_wait(group, SFIBER_NEVER) == 0);
        REQUIRE(numbers[round] == 2 * round + 2);
        sfiber_group_destroy(group);
    }
    return unused;
}

SCENARIO(spawn_join_and_group)
{
    run_on_three_workers(spawn_join_and_group);
}

/* Not a word, so that the library copies it with memcpy(). */
struct message {
    long *number;
    char padding[40];
};

static void *produce(void *unused)
{
    for (int i = 0; i < ROUNDS; i++) {
        struct message message = {.number = malloc(sizeof(long))};
        *message.number = 1;
        REQUIRE(sfiber_chan_send(channel, &message, SFIBER_NEVER) == 0);
        memset(&message, 0, sizeof(message));
        escape(&message);
    }
    return unused;
}

static void *consume(void *by_select)
{
    long sum = 0;
    for (;;) {
        struct message message;
        sfiber_case only = {.op = SFIBER_RECV, .chan = channel, .item = &message};
        if (!by_select)
            only.result = sfiber_chan_recv(channel, &message, SFIBER_NEVER);
        else if (sfiber_select(&only, 1, sfiber_after_ns(100000)) == -ETIMEDOUT)
            continue;
        if (only.result)
            return (void *)sum;
        sum += *message.number;
        free(message.number);
    }
}

static void *use_channels(void *unused)
{
    for (size_t capacity = 0; capacity <= 4; capacity += 4) {
        pthread_t threads[2];
        void *sum;
        REQUIRE(sfiber_chan_create(&channel, sizeof(struct message), capacity) == 0);
        REQUIRE(pthread_create(&threads[0], NULL, produce, NULL) == 0);
        REQUIRE(pthread_create(&threads[1], NULL, consume, NULL) == 0);
        sfiber_task *receiver = spawn_on(1, NULL, consume, NULL);
        sfiber_task *selector = spawn_on(2, NULL, consume, &sum);
        produce(NULL);
        pthread_join(threads[0], NULL);
        sfiber_chan_close(channel);
        pthread_join(threads[1], &sum);
        REQUIRE((long)sum + (long)join(receiver) + (long)join(selector) == 2 * ROUNDS);
        sfiber_chan_destroy(channel);
    }
    return unused;
}

SCENARIO(channels)
{
    run_on_three_workers(use_channels);
}

static sfiber_mutex *mutex;
static sfiber_cond *turn_changed;
static sfiber_sem *semaphore;
static long turn;

static void *take_turns(void *unused)
{
    for (int i = 0; i < ROUNDS; i++) {
        REQUIRE(sfiber_mutex_lock(mutex, SFIBER_NEVER) == 0);
        while (turn % 3 != sfiber_worker_index())
            REQUIRE(sfiber_cond_wait(turn_changed, mutex, SFIBER_NEVER) == 0);
        turn++;
        sfiber_cond_broadcast(turn_changed);
        sfiber_mutex_unlock(mutex);
    }
    for (int i = 0; i < ROUNDS; i++) {
        REQUIRE(sfiber_sem_acquire(semaphore, SFIBER_NEVER) == 0);
        total++;
        sfiber_sem_release(semaphore);
    }
    return unused;
}

static void *use_locks(void *unused)
{
    REQUIRE(!sfiber_mutex_create(&mutex) && !sfiber_cond_create(&turn_changed) &&
            !sfiber_sem_create(&semaphore, 1));
    total = 0;
    sfiber_task *others[] = {spawn_on(1, NULL, take_turns, NULL),
                             spawn_on(2, NULL, take_turns, NULL)};
    take_turns(NULL);
    join(others[0]);
    join(others[1]);
    REQUIRE(total == 3 * ROUNDS && turn == total);
    sfiber_mutex_destroy(mutex);
    sfiber_cond_destroy(turn_changed);
    sfiber_sem_destroy(semaphore);
    return unused;
}

SCENARIO(locks)
{
    run_on_three_workers(use_locks);
}

static sfiber_key *key;

static void *read_once_cancelled(void *by_polling)
{
    REQUIRE(sfiber_key_set(key, malloc(8)) == 0);
    sfiber_chan_send(channel, NULL, SFIBER_NEVER);
    if (!by_polling)
        REQUIRE(sfiber_sleep_until(SFIBER_NEVER) == -ECANCELED);
    while (!sfiber_cancelled())
        sched_yield();
    return (void *)total;
}

static void *cancel_tasks(void *unused)
{
    REQUIRE(!sfiber_chan_create(&channel, 0, 0) && !sfiber_key_create(&key, free));
    for (long i = 0; i < 20; i++) {
        sfiber_task *task = spawn_on(1, NULL, read_once_cancelled, (void *)(i % 2));
        sfiber_chan_recv(channel, NULL, SFIBER_NEVER);
        if (i % 2)
            sfiber_sleep_until(sfiber_after_ms(1));
        total = i;
        sfiber_cancel(task);
        REQUIRE((long)join(task) == i);
    }
    sfiber_key_destroy(key);
    sfiber_chan_destroy(channel);
    return unused;
}

SCENARIO(cancel)
{
    run_on_three_workers(cancel_tasks);
}

static void *submit_from_outside(void *runtime)
{
    for (long i = 0, number = 0; i < 30; i++) {
        sfiber_task *task;
        REQUIRE(sfiber_submit(runtime, &task, NULL, increment, &number) == 0);
        REQUIRE(*(long *)join(task) == i + 1);
    }
    sfiber_chan_close(channel);
    sfiber_runtime_release(runtime);
    return NULL;
}

static pthread_t outsider;

static void *serve_an_outsider(void *unused)
{
    sfiber_runtime *runtime;
    REQUIRE(!sfiber_runtime_acquire(&runtime) && !sfiber_chan_create(&channel, 0, 0));
    REQUIRE(pthread_create(&outsider, NULL, submit_from_outside, runtime) == 0);
    REQUIRE(sfiber_chan_recv(channel, NULL, SFIBER_NEVER) == -EPIPE);
    sfiber_chan_destroy(channel);
    return unused;
}

SCENARIO(submit)
{
    run_on_three_workers(serve_an_outsider);
    pthread_join(outsider, NULL);
}
