#include "stress/signals.h"

#include <dirent.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "stress/actor.h"

enum {
    PAUSE_US = 100,
    MOST_SIGNALS = 2000, /* in a round, so that they cannot keep a stuck one going */
};

static atomic_int signals_left;
static sem_t allowed_again;

__attribute__((noinline)) void canary_fill(struct canary *canary)
{
    for (int i = 0; i < COUNT_OF(canary->words); i++)
        canary->words[i] = (uintptr_t)canary * (uintptr_t)(i + 1);
}

__attribute__((noinline)) bool canary_is_whole(const struct canary *canary)
{
    for (int i = 0; i < COUNT_OF(canary->words); i++) {
        if (canary->words[i] != (uintptr_t)canary * (uintptr_t)(i + 1))
            return false;
    }
    return true;
}

static void handle_signal(int number)
{
    struct canary canary;

    canary_fill(&canary);
    SEEN_IF(number == SIGUSR1, "a signal came on the running stack");
    SEEN_IF(number == SIGUSR2, "a signal came on the alternate stack");
    verify(canary_is_whole(&canary));
}

static void signal_some_threads(DIR *threads, uint64_t *random)
{
    rewinddir(threads);
    for (const struct dirent *entry; (entry = readdir(threads));) {
        long thread = strtol(entry->d_name, NULL, 10);

        if (thread && draw_below(random, 4) == 0) {
            syscall(SYS_tgkill, getpid(), thread, draw_below(random, 2) ? SIGUSR1 : SIGUSR2);
            add_to(signals_left, -1);
        }
    }
}

static void *send_signals(void *threads)
{
    for (uint64_t random = 0;;) {
        sem_wait(&allowed_again);
        while (signals_left > 0) {
            signal_some_threads(threads, &random);
            usleep(PAUSE_US);
        }
    }
    return NULL;
}

void start_signals(void)
{
    struct sigaction interrupting = {.sa_handler = handle_signal};
    struct sigaction restarting = {.sa_handler = handle_signal,
                                   .sa_flags = SA_ONSTACK | SA_RESTART};
    DIR *threads = opendir("/proc/self/task");
    pthread_t sender;

    verify(threads);
    verify_eq(sigaction(SIGUSR1, &interrupting, NULL), 0);
    verify_eq(sigaction(SIGUSR2, &restarting, NULL), 0);
    verify_eq(sem_init(&allowed_again, 0, 0), 0);
    verify_eq(pthread_create(&sender, NULL, send_signals, threads), 0);
    verify_eq(pthread_detach(sender), 0);
}

void allow_signals(bool allowed)
{
    signals_left = allowed ? MOST_SIGNALS : 0;
    if (allowed)
        sem_post(&allowed_again);
}
