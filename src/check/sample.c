#include "check/sample.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "check/watchdog.h"
#include "debug/snapshot.h"
#include "debug/walk.h"
#include "fiber/census.h"
#include "frames.h"
#include "policy/share.h"
#include "sched/clock.h"

/* A try takes a millisecond, and a CPU timer up to two of the kernel's ticks of running. */
enum {
    TRIES_WHILE_RUNNING = 500,
    TRIES_WHILE_UNKNOWN = 50,
};

/* What /proc says of a thread. */
struct thread_state {
    enum {
        THREAD_UNKNOWN,
        THREAD_RUNNING,
        THREAD_BLOCKED,
        THREAD_BLOCKED_ELSEWHERE, /* on another stack, as an emulator's thread is */
    } kind;
    struct sf_system_call system_call;
    struct sf_registers registers;
};

/* The thread of a turn, and the fiber that it is in. */
struct subject {
    struct sf_worker *worker;
    struct sf_turn turn;
    pid_t tid;
    sfiber fiber;
    struct thread_state state;
};

/* To the loop and back is no end of a turn, if it leaves other tasks waiting. */
static uint64_t number_of_turn(struct sf_worker *worker)
{
    return sf_peek(worker->counters.switches) - 2 * sf_peek(worker->counters.interludes);
}

struct sf_turn sf_turn_of(struct sf_worker *worker)
{
    sfiber_task *task = sf_peek(worker->current);
    bool stands_in =
        task == &worker->loop || (worker->share && task == &worker->share->starter.stand_in);

    return (struct sf_turn){stands_in ? NULL : task, number_of_turn(worker)};
}

bool sf_turn_goes_on(struct sf_worker *worker, struct sf_turn turn)
{
    struct sf_turn now = sf_turn_of(worker);

    return turn.task && now.task == turn.task && now.number == turn.number;
}

static void answer(int number, siginfo_t *info, void *context)
{
    struct sf_worker *worker = sf_this_worker;
    struct sf_watchdog *watchdog = worker ? worker->runtime->checks.watchdog : NULL;

    (void)number;
    (void)info;
    if (!watchdog ||
        !atomic_compare_exchange_strong(&watchdog->stalls.sampler.asked, &worker, NULL))
        return;

    struct sf_sampler *sampler = &watchdog->stalls.sampler;
    struct sf_frames *frames = &sampler->from_handler;
    sfiber copy;

    sf_snapshot(&copy, sf_running.fiber, sizeof copy);
#if SF_SHADOW_STACK
    copy.context.mark = sf_thread.interrupted_shadow;
#endif
    frames->count = sf_walk_running(&copy, sf_interrupted_registers(context), frames->addresses,
                                    SF_COUNT_OF(frames->addresses));
    sampler->turn_in_handler = number_of_turn(sf_this_worker);
    atomic_store(&sampler->answered, true);
}

static bool cpu_timers_spare_sleeps(void)
{
    struct utsname system;
    char *rest;

    if (uname(&system) < 0)
        return false;
    long major = strtol(system.release, &rest, 10);
    return *rest && major * 100 + strtol(rest + 1, NULL, 10) >= SF_LINUX_WITH_LATE_CPU_TIMERS;
}

void sf_sampler_init(struct sf_sampler *sampler)
{
    sigset_t blocked;

    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    sampler->may_signal = !sigismember(&blocked, SIGURG) && cpu_timers_spare_sleeps();
}

/* SIGURG is ignored by default, so a late one is harmless. A program's own use of it comes first.
 */
static bool claim_signal(void)
{
    struct sigaction action;

    if (sigaction(SIGURG, NULL, &action) < 0)
        return false;
    if (action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN)
        return action.sa_sigaction == answer;
    action = (struct sigaction){.sa_sigaction = answer,
                                .sa_flags = SA_SIGINFO | SA_RESTART | SA_ONSTACK};
    sigfillset(&action.sa_mask);
    return sigaction(SIGURG, &action, NULL) == 0;
}

/* Returns the kernel's timer, or -1. The C libraries do not agree on names for all this. */
static int start_cpu_timer(pid_t tid)
{
    enum {
        TO_ONE_THREAD = 4,    /* SIGEV_THREAD_ID */
        THREAD_CPU_CLOCK = 6, /* under the inverted thread id */
    };
    struct {
        union sigval value;
        int signal, how, tid, unused[11];
    } event = {.signal = SIGURG, .how = TO_ONE_THREAD, .tid = tid};
    /* Were it due at once, this thread would raise it, even if the other had gone to sleep. */
    struct itimerspec soon = {.it_value.tv_nsec = SF_MILLISECOND};
    clockid_t clock = (clockid_t)(~(unsigned)tid << 3 | THREAD_CPU_CLOCK);
    int timer;

    if (syscall(SYS_timer_create, clock, &event, &timer) < 0)
        return -1;
    syscall(SYS_timer_settime, timer, 0, &soon, NULL);
    return timer;
}

/* The line is "running", or the call's number or -1, any arguments, and then sp and pc. */
static struct thread_state read_thread_state(const struct subject *subject)
{
    struct thread_state state = {.kind = THREAD_UNKNOWN, .system_call.number = -1};
    char line[256] = "";
    char path[64];

    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", subject->tid);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return state;
    ssize_t length = read(fd, line, sizeof line - 1);
    close(fd);
    if (length > 0 && line[0] == 'r')
        state.kind = THREAD_RUNNING;

    char *next;
    struct sf_system_call system_call = {.number = strtol(line, &next, 10)};
    struct sf_registers registers = {0};
    const struct sf_stack *stack = &subject->fiber.stacks[SF_MACHINE];

    for (size_t i = 0; next[0] == ' ' && next[1] == '0'; i++) {
        registers.sp = registers.pc;
        registers.pc = strtoul(next, &next, 16);
        if (i < SF_COUNT_OF(system_call.arguments))
            system_call.arguments[i] = registers.pc;
    }
    if (registers.sp - stack->low < stack->size)
        state = (struct thread_state){THREAD_BLOCKED, system_call, registers};
    else if (registers.sp)
        state.kind = THREAD_BLOCKED_ELSEWHERE;
    return state;
}

/* It needs the lock on regions, which keeps the memory of a task that is current, and of fibers. */
static bool find_subject(struct subject *subject, struct sf_sample *sample)
{
    sfiber_task task;

    if (!sf_turn_goes_on(subject->worker, subject->turn))
        return false;
    sf_snapshot(&task, subject->turn.task, sizeof task);
    memcpy(sample->name, task.name, SFIBER_NAME_MAX - 1);
    sample->hooks = task.hooks;
    sample->hold_counts = task.hold_counts;
    if (!sf_census_has(task.fiber))
        return false;
    sf_snapshot(&subject->fiber, task.fiber, sizeof subject->fiber);

    const struct sf_thread *thread = sf_census_thread(subject->fiber.context.owner);
    struct sf_running running = {0};

    if (!thread)
        return false;
    subject->tid = thread->tid;
    sf_snapshot(&running, thread->running, sizeof running);
    if (sf_census_has(running.fiber))
        sf_snapshot(&subject->fiber, running.fiber, sizeof subject->fiber);
    return true;
}

/* Reads the thread's state, and its stack if it is blocked or if `guess`. False: the turn is over.
 */
static bool look_at(struct subject *subject, bool guess, struct sf_sample *sample)
{
    struct thread_state *state = &subject->state;
    struct sf_frames *frames = &sample->frames;

    if (!sf_regions_lock_soon())
        return false;

    bool found = find_subject(subject, sample);

    if (found)
        *state = read_thread_state(subject);
    /* The mark is the top of the shadow stack only during a call out. */
    if (state->kind < THREAD_BLOCKED)
        subject->fiber.context.mark = 0;
    if (found && (guess || state->kind == THREAD_BLOCKED))
        frames->count = sf_walk_running(&subject->fiber, state->registers, frames->addresses,
                                        SF_COUNT_OF(frames->addresses));
    sf_regions_unlock();

    if (found && state->kind == THREAD_BLOCKED) {
        struct sf_registers after = read_thread_state(subject).registers;

        /* If it moved meanwhile, the frames may be of two moments. */
        if (after.sp != state->registers.sp || after.pc != state->registers.pc)
            state->kind = THREAD_RUNNING;
    }
    return found;
}

/* Waits until the thread blocks, or has run long enough to answer. Returns whether it answered. */
static bool ask_by_signal(struct sf_sampler *sampler, struct subject *subject,
                          struct sf_sample *sample)
{
    static const struct timespec nap = {.tv_nsec = SF_MILLISECOND};

    atomic_store(&sampler->answered, false);
    atomic_store(&sampler->asked, subject->worker);

    int timer = start_cpu_timer(subject->tid);

    for (int tries = 0; timer >= 0 && atomic_load(&sampler->asked); tries++) {
        int most =
            subject->state.kind == THREAD_RUNNING ? TRIES_WHILE_RUNNING : TRIES_WHILE_UNKNOWN;

        nanosleep(&nap, NULL);
        if (tries >= most || !look_at(subject, false, sample) ||
            subject->state.kind == THREAD_BLOCKED)
            break;
    }
    if (timer >= 0)
        syscall(SYS_timer_delete, timer);
    if (atomic_exchange(&sampler->asked, NULL))
        return false;
    for (unsigned turn = 0; !atomic_load(&sampler->answered); turn++)
        sf_back_off(turn);
    return true;
}

static enum sf_sample_kind find_frames(struct sf_sampler *sampler, struct subject *subject,
                                       struct sf_sample *sample)
{
    if (!look_at(subject, false, sample))
        return SF_SAMPLE_MISSED;
    if (subject->state.kind != THREAD_BLOCKED && sampler->may_signal && claim_signal() &&
        ask_by_signal(sampler, subject, sample)) {
        sample->frames = sampler->from_handler;
        return sampler->turn_in_handler == subject->turn.number ? SF_SAMPLE_COMPUTING
                                                                : SF_SAMPLE_MISSED;
    }
    if (subject->state.kind != THREAD_BLOCKED)
        look_at(subject, true, sample);
    if (!sf_turn_goes_on(subject->worker, subject->turn))
        return SF_SAMPLE_MISSED;
    if (SF_SHADOW_STACK && subject->state.kind == THREAD_BLOCKED_ELSEWHERE)
        return SF_SAMPLE_BLOCKED;
    return subject->state.kind == THREAD_BLOCKED ? SF_SAMPLE_BLOCKED : SF_SAMPLE_GUESSED;
}

struct sf_sample sf_sampler_take(struct sf_sampler *sampler, struct sf_worker *worker,
                                 struct sf_turn turn)
{
    struct subject subject = {.worker = worker, .turn = turn};
    struct sf_sample sample = {0};

    sample.kind = find_frames(sampler, &subject, &sample);
    sample.system_call = subject.state.system_call;
    if (sample.kind == SF_SAMPLE_MISSED)
        sample.frames.count = 0;
    return sample;
}
