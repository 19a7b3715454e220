// The stall report says why a hooked call did not park.
#include <fcntl.h>
#include <netdb.h>
#include <nss.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/select.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <threads.h>
#include <unistd.h>

#include <sfiber/hooks.h>

#include "support/test.h"

#define BECAUSE "; it is not parked because it "

extern "C" void (*nss_slow_wait)();

// The wait of each case ends when `ends[0]` has input, or `terminal` a line, or SIGUSR2 comes.
static int ends[2], terminal, report;
static pthread_t worker;
static sigset_t no_signals;

static void block()
{
    pollfd entry = {ends[0], POLLIN, 0};
    poll(&entry, 1, -1);
}

static void under_a_mutex(void (*body)())
{
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&mutex);
    body();
    pthread_mutex_unlock(&mutex);
}

static void under_a_c11_mutex()
{
    mtx_t mutex;
    mtx_init(&mutex, mtx_plain);
    mtx_lock(&mutex);
    block();
    mtx_unlock(&mutex);
}

static void under_a_rwlock()
{
    static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
    pthread_rwlock_rdlock(&lock);
    block();
    pthread_rwlock_unlock(&lock);
}

static void under_a_spin_lock()
{
    pthread_spinlock_t lock;
    pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE);
    pthread_spin_lock(&lock);
    block();
    pthread_spin_unlock(&lock);
}

static void under_a_stream()
{
    flockfile(stdin);
    block();
    funlockfile(stdin);
}

static void in_a_once()
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, block);
}

static void in_a_static()
{
    static volatile int value = (block(), 1);
    ck_assert_int_eq(value, 1);
}

static void in_a_handler()
{
    signal(SIGUSR1, [](int) { block(); });
    raise(SIGUSR1);
}

static void in_a_fork_handler()
{
    pthread_atfork(block, nullptr, nullptr);
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    ck_assert_int_eq(waitpid(child, nullptr, 0), child);
}

static void in_a_name_service()
{
    __nss_configure_lookup("services", "sfiber_slow");
    nss_slow_wait = block;
    ck_assert(!getservent());
}

// A lock that has been released is no reason.
static void when_disabled()
{
    sfiber_hooks_disable();
    under_a_mutex([] {});
    block();
    sfiber_hooks_enable();
}

// Stands in for Python, whose thread state points to the stack of the code that is running.
static void *volatile python_state[32];

extern "C" __attribute__((visibility("default"))) void *PyGILState_GetThisThreadState()
{
    return const_cast<void **>(python_state);
}

static void in_a_frame(void (*body)())
{
    void *outer = python_state[0];
    python_state[0] = static_cast<void *>(&outer);
    body();
    python_state[0] = outer;
}

static void *block_in_a_frame(void *arg)
{
    in_a_frame(block);
    return arg;
}

static void over_a_parked_frame()
{
    sfiber_spawn(nullptr, nullptr, block_in_a_frame, nullptr);
    in_a_frame(block);
}

static void on_a_terminal()
{
    char line[4];
    ck_assert_int_eq(read(open(ptsname(terminal), O_RDONLY | O_NOCTTY), line, sizeof line), 1);
}

static void in_masked_ppoll()
{
    pollfd entry = {ends[0], POLLIN, 0};
    ppoll(&entry, 1, nullptr, &no_signals);
}

static void in_masked_epoll()
{
    epoll_event event;
    epoll_pwait(epoll_create1(0), &event, 1, -1, &no_signals);
}

static void on_a_cpu_clock()
{
    timespec hour = {3600, 0};
    clock_nanosleep(CLOCK_PROCESS_CPUTIME_ID, 0, &hour, nullptr);
}

static int block_and_exit(void * /*unused*/)
{
    block();
    _exit(0);
}

static void behind_a_child()
{
    alignas(16) static char stack[1 << 16];
    pid_t child = clone(block_and_exit, stack + sizeof stack, CLONE_VFORK | SIGCHLD, nullptr);
    ck_assert_int_eq(waitpid(child, nullptr, 0), child);
}

static void in_a_raw_call()
{
    char byte;
    under_a_mutex([] {});
    syscall(SYS_read, ends[0], &byte, 1);
}

struct stall {
    void (*body)();
    const char *reason;
};

static const stall holds[] = {
    {[] { under_a_mutex(block); }, BECAUSE "holds a pthread mutex\n"},
    {under_a_c11_mutex, BECAUSE "holds a C11 mutex\n"},
    {under_a_rwlock, BECAUSE "holds a pthread reader-writer lock\n"},
    {under_a_spin_lock, BECAUSE "holds a pthread spin lock\n"},
    {under_a_stream, BECAUSE "holds a stream by flockfile\n"},
    {in_a_once, BECAUSE "is in pthread_once or call_once\n"},
    {in_a_static, BECAUSE "is in the initialiser of a C++ static\n"},
    {in_a_handler, BECAUSE "is in a signal handler\n"},
    {in_a_fork_handler, BECAUSE "is in a fork handler\n"},
    {in_a_name_service, BECAUSE "is in a name service, under a lock of libc's\n"},
    {when_disabled, BECAUSE "has called sfiber_hooks_disable\n"},
    {over_a_parked_frame, BECAUSE "shares Python's thread state with a parked task\n"},
    {[] { under_a_mutex(in_a_handler); },
     BECAUSE "holds a pthread mutex and is in a signal handler\n"},
};

static const stall calls[] = {
    {on_a_terminal, BECAUSE "uses a file, a terminal or a device\n"},
    {in_masked_ppoll, BECAUSE "waits with a signal mask\n"},
    {in_masked_epoll, BECAUSE "waits with a signal mask\n"},
    {[] { pselect(0, nullptr, nullptr, nullptr, nullptr, &no_signals); },
     BECAUSE "waits with a signal mask\n"},
    {behind_a_child, BECAUSE "waits for the child of vfork\n"},
    {on_a_cpu_clock, BECAUSE "sleeps on a CPU clock or an alarm clock\n"},
};

static bool was_said(const char *words)
{
    static char text[1 << 16];
    ssize_t length = pread(report, text, sizeof text - 1, 0);
    text[length > 0 ? length : 0] = '\0';
    return strstr(text, words) != nullptr;
}

// A report comes again as the stall grows, so a first one from too early does no harm.
static void *free_when_said(void *words)
{
    while (!was_said(static_cast<const char *>(words)))
        usleep(1000);
    ck_assert_int_eq(write(ends[1], "\n", 1) + write(terminal, "\n", 1), 2);
    pthread_kill(worker, SIGUSR2);
    return nullptr;
}

static void *run_stall(void *body)
{
    reinterpret_cast<void (*)()>(body)();
    return nullptr;
}

static void stall_until_said(const stall &stall)
{
    struct sigaction wake = {};
    wake.sa_handler = [](int) {};
    wake.sa_flags = SA_RESTART;
    sigaction(SIGUSR2, &wake, nullptr);
    unsetenv("SFIBER_STALL_MS");
    report = memfd_create("report", 0);
    terminal = posix_openpt(O_RDWR | O_NOCTTY);
    ck_assert(pipe(ends) == 0 && unlockpt(terminal) == 0 && dup2(report, STDERR_FILENO) >= 0);

    pthread_t thread;
    sfiber_run_attr attr = {};
    attr.flags = SFIBER_RUN_STALL_MS(20);
    attr.workers = 1;
    worker = pthread_self();
    ck_assert_int_eq(
        pthread_create(&thread, nullptr, free_when_said, const_cast<char *>(stall.reason)), 0);
    ck_assert_int_eq(sfiber_run(&attr, run_stall, reinterpret_cast<void *>(stall.body), nullptr),
                     0);
    pthread_join(thread, nullptr);
}

START_TEST(a_stall_names_what_holds_the_task)
{
    stall_until_said(holds[_i]);
}
END_TEST

START_TEST(a_stall_names_a_call_that_never_parks)
{
    stall_until_said(calls[_i]);
}
END_TEST

START_TEST(a_call_that_the_hooks_do_not_see_has_no_reason)
{
    stall_until_said({in_a_raw_call, "blocked in system call"});
    ck_assert(!was_said(BECAUSE));
}
END_TEST

void add_tests(TCase *tests)
{
    const char *unseen = "an emulator's /proc does not show the program's system calls";
    tcase_add_loop_test(tests, a_stall_names_what_holds_the_task, 0, sizeof holds / sizeof *holds);
    add_loop_test_unless(tests, a_stall_names_a_call_that_never_parks, sizeof calls / sizeof *calls,
                         is_emulated(), unseen);
    add_test_unless(tests, a_call_that_the_hooks_do_not_see_has_no_reason, is_emulated(), unseen);
}
