// Where a task must not park. Each test also shows that it parks again afterwards.
#include <aliases.h>
#include <glob.h>
#include <grp.h>
#include <gshadow.h>
#include <netdb.h>
#include <netinet/ether.h>
#include <nss.h>
#include <pthread.h>
#include <pwd.h>
#include <shadow.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <threads.h>
#include <unistd.h>
#include <wordexp.h>

#include <sfiber/hooks.h>

#include "hooks/parks.h"

#define assert_holds(lock, unlock)                                                                 \
    do {                                                                                           \
        ck_assert_int_eq(lock, 0);                                                                 \
        ck_assert_msg(!parks(), "parked after %s", #lock);                                         \
        unlock;                                                                                    \
        ck_assert_msg(parks(), "blocked after %s", #unlock);                                       \
    } while (0)

static const timespec never = {INT32_MAX, 0};

HOLD_TEST(every_kind_of_lock_holds_its_task)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    assert_holds(pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex));
    assert_holds(pthread_mutex_trylock(&mutex), pthread_mutex_unlock(&mutex));
    assert_holds(pthread_mutex_timedlock(&mutex, &never), pthread_mutex_unlock(&mutex));
    assert_holds(pthread_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &never),
                 pthread_mutex_unlock(&mutex));

    pthread_rwlock_t rw = PTHREAD_RWLOCK_INITIALIZER;
    assert_holds(pthread_rwlock_rdlock(&rw), pthread_rwlock_unlock(&rw));
    assert_holds(pthread_rwlock_wrlock(&rw), pthread_rwlock_unlock(&rw));
    assert_holds(pthread_rwlock_tryrdlock(&rw), pthread_rwlock_unlock(&rw));
    assert_holds(pthread_rwlock_trywrlock(&rw), pthread_rwlock_unlock(&rw));
    assert_holds(pthread_rwlock_timedrdlock(&rw, &never), pthread_rwlock_unlock(&rw));
    assert_holds(pthread_rwlock_timedwrlock(&rw, &never), pthread_rwlock_unlock(&rw));

    pthread_spinlock_t spin;
    pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE);
    assert_holds(pthread_spin_lock(&spin), pthread_spin_unlock(&spin));
    assert_holds(pthread_spin_trylock(&spin), pthread_spin_unlock(&spin));

    mtx_t c11;
    mtx_init(&c11, mtx_timed);
    assert_holds(mtx_lock(&c11), mtx_unlock(&c11));
    assert_holds(mtx_trylock(&c11), mtx_unlock(&c11));
    assert_holds(mtx_timedlock(&c11, &never), mtx_unlock(&c11));

    assert_holds((flockfile(stdin), 0), funlockfile(stdin));
    assert_holds(ftrylockfile(stdin), funlockfile(stdin));
    assert_holds(sfiber_hooks_disable(), sfiber_hooks_enable());
    ck_assert_int_eq(sfiber_hooks_enable(), -EINVAL);
}

HOLD_TEST(holds_nest_and_a_failed_lock_is_none)
{
    pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&recursive);
    pthread_mutex_lock(&recursive);
    pthread_mutex_lock(&plain);
    ck_assert_int_eq(pthread_mutex_trylock(&plain), EBUSY);
    pthread_mutex_unlock(&plain);
    pthread_mutex_unlock(&recursive);
    ck_assert(!parks());
    pthread_mutex_unlock(&recursive);
}

static void *assert_parks(void *arg)
{
    ck_assert(parks());
    return arg;
}

static void hold_while_another_task_runs()
{
    sfiber_task *other;
    sfiber_hooks_disable();
    ck_assert_int_eq(sfiber_spawn(&other, nullptr, assert_parks, nullptr), 0);
    ck_assert_int_eq(sfiber_join(other, nullptr, SFIBER_NEVER), 0);
    sfiber_hooks_enable();
}

START_TEST(a_hold_belongs_to_one_task)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    ck_assert_int_eq(sfiber_hooks_disable(), -SFIBER_ENOTASK);
    ck_assert_int_eq(sfiber_hooks_enable(), -SFIBER_ENOTASK);
    pthread_mutex_lock(&mutex);
    run_body(hold_while_another_task_runs);
    pthread_mutex_unlock(&mutex);
}
END_TEST

static int initialisations;

// It throws every other time.
static void initialise()
{
    ck_assert(!parks());
    if (initialisations++ % 2 == 0)
        throw 1;
}

static void use_once()
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, initialise);
}

static void use_c11_once()
{
    static once_flag once = ONCE_FLAG_INIT;
    call_once(&once, initialise);
}

static void use_static()
{
    static volatile int value = (initialise(), 1);
    ck_assert_int_eq(value, 1);
}

HOLD_TEST(an_initialiser_holds_its_task_until_it_returns_or_throws)
{
    void (*const uses[])() = {use_once, use_c11_once, use_static};
    for (auto *use : uses) {
        initialisations = 0;
        for (int i = 0; i < 3; i++) {
            try {
                use();
            } catch (int count) {
                ck_assert_int_eq(count, initialisations);
            }
            ck_assert(parks());
        }
        ck_assert_int_eq(initialisations, 2);
    }
}

static void *use_a_slow_static(void * /*unused*/)
{
    static int value = (usleep(20000), ++initialisations);
    return &value;
}

START_TEST(threads_share_one_initialisation_of_a_static)
{
    pthread_t threads[4];
    for (pthread_t &thread : threads)
        ck_assert_int_eq(pthread_create(&thread, nullptr, use_a_slow_static, nullptr), 0);
    for (pthread_t thread : threads) {
        void *value;
        pthread_join(thread, &value);
        ck_assert_int_eq(*static_cast<int *>(value), 1);
    }
}
END_TEST

extern "C" int nss_slow_lookups;

// libc has a lock of its own while it runs the module of nss_slow.c, which sleeps.
HOLD_TEST(a_name_service_parks_only_where_libc_has_no_lock)
{
    static bool ran;
    ck_assert_int_eq(__nss_configure_lookup("passwd", "sfiber_slow"), 0);
    ck_assert_int_eq(sfiber_spawn(nullptr, nullptr, set_flag, &ran), 0);
    const passwd *shared = getpwuid(7);
    ck_assert(shared && shared->pw_uid == 7 && !ran);

    passwd entry, *found;
    char room[64];
    ck_assert_int_eq(getpwuid_r(8, &entry, room, sizeof room, &found), 0);
    ck_assert(entry.pw_uid == 8 && ran && nss_slow_lookups == 2);
}

static void walk_the_users()
{
    passwd entry, *found;
    char room[64];
    setpwent();
    ck_assert(!getpwent());
    ck_assert_int_eq(getpwent_r(&entry, room, sizeof room, &found), ENOENT);
    endpwent();
}

// It takes seven arguments, and the last one counts.
static void name_a_port()
{
    sockaddr_in address = {AF_INET, htons(7), {}, {}};
    char host[16], port[8];
    ck_assert_int_eq(getnameinfo(reinterpret_cast<sockaddr *>(&address), sizeof address, host,
                                 sizeof host, port, sizeof port, NI_NUMERICHOST),
                     0);
    ck_assert_str_eq(host, "0.0.0.0");
}

// libc has no lock in these.
static void ask_indirectly()
{
    glob_t paths;
    wordexp_t words;
    ck_assert_int_eq(glob("~nobody/x", GLOB_TILDE_CHECK, nullptr, &paths), GLOB_NOMATCH);
    ck_assert_int_eq(wordexp("~nobody", &words, WRDE_NOCMD), 0);
    wordfree(&words);
}

static void list_groups()
{
    gid_t groups[4];
    int count = 4;
    ck_assert_int_eq(getgrouplist("nobody", 1, groups, &count), 1);
}

static void find_an_ethernet_address()
{
    ether_addr address;
    ck_assert_int_eq(ether_hostton("x", &address), -1);
}

static const struct {
    const char *database;
    void (*ask)();
} questions[] = {
    {"passwd", walk_the_users},
    {"passwd", ask_indirectly},
    {"group", list_groups},
    {"ethers", find_an_ethernet_address},
    {"services", name_a_port},
    {"services", [] { ck_assert(!getservent()); }},
    {"protocols", [] { ck_assert(!getprotobyname("x")); }},
    {"shadow", [] { ck_assert(!getspnam("x")); }},
    {"gshadow", [] { ck_assert(!getsgnam("x")); }},
    {"rpc", [] { ck_assert(!getrpcbynumber(1)); }},
    {"aliases", [] { ck_assert(!getaliasbyname("x")); }},
    {"netgroup", [] { ck_assert(!setnetgrent("x")); }},
};
static void (*ask)();

static void *ask_in_a_task(void *arg)
{
    ask();
    return arg;
}

static void ask_twice_at_once()
{
    sfiber_task *other;
    ck_assert_int_eq(sfiber_spawn(&other, nullptr, ask_in_a_task, nullptr), 0);
    ask();
    ck_assert_int_eq(sfiber_join(other, nullptr, SFIBER_NEVER), 0);
}

START_TEST(two_tasks_of_a_worker_can_ask_any_name_service)
{
    ck_assert_int_eq(__nss_configure_lookup(questions[_i].database, "sfiber_slow"), 0);
    ask = questions[_i].ask;
    run_body(ask_twice_at_once);
    ck_assert_int_ge(nss_slow_lookups, 2);
}
END_TEST

static volatile sig_atomic_t handled;

static void sleep_in_handler(int number)
{
    usleep(200);
    handled = number;
}

static void sleep_in_action(int /*number*/, siginfo_t *info, void * /*context*/)
{
    sleep_in_handler(info->si_signo);
}

static void assert_handler_blocks(int number)
{
    static bool ran;
    ran = false;
    ck_assert_int_eq(sfiber_spawn(nullptr, nullptr, set_flag, &ran), 0);
    raise(number);
    ck_assert(handled == number && !ran);
    ck_assert(parks());
}

HOLD_TEST(a_signal_handler_never_parks)
{
    struct sigaction action = {}, old;
    action.sa_sigaction = sleep_in_action;
    action.sa_flags = SA_SIGINFO | SA_NODEFER | SA_ONSTACK;
    ck_assert_int_eq(sigaction(SIGUSR1, &action, nullptr), 0);
    assert_handler_blocks(SIGUSR1);
    ck_assert_int_eq(sigaction(SIGUSR1, nullptr, &old), 0);
    ck_assert(old.sa_sigaction == sleep_in_action);

    signal(SIGUSR2, sleep_in_handler);
    assert_handler_blocks(SIGUSR2);
    ck_assert(signal(SIGUSR2, SIG_DFL) == sleep_in_handler);
}

// The kernel takes any address, and these are never called.
START_TEST(one_handler_too_many_is_refused)
{
    uintptr_t count = 0;
    while (count < 1000 &&
           signal(SIGUSR1, reinterpret_cast<sighandler_t>(4096 + 4 * count)) != SIG_ERR)
        count++;
    ck_assert_int_eq(errno, ENOMEM);
    ck_assert(count > 100 && count <= 128);
    ck_assert(signal(SIGUSR1, SIG_DFL) == reinterpret_cast<sighandler_t>(4096 + 4 * (count - 1)));
}
END_TEST

static void *exit_if_it_parks(void * /*unused*/)
{
    _exit(parks() ? 0 : 1);
}

HOLD_TEST(a_forked_child_parks_in_a_runtime_of_its_own)
{
    int status;
    pid_t child = fork();
    if (child == 0) {
        usleep(1);
        sfiber_run(nullptr, exit_if_it_parks, nullptr, nullptr);
        _exit(2);
    }
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert_int_eq(status, 0);
}

void add_tests(TCase *tests)
{
    tcase_add_test(tests, every_kind_of_lock_holds_its_task);
    tcase_add_test(tests, holds_nest_and_a_failed_lock_is_none);
    tcase_add_test(tests, a_hold_belongs_to_one_task);
    tcase_add_test(tests, an_initialiser_holds_its_task_until_it_returns_or_throws);
    tcase_add_test(tests, threads_share_one_initialisation_of_a_static);
    tcase_add_test(tests, a_name_service_parks_only_where_libc_has_no_lock);
    tcase_add_loop_test(tests, two_tasks_of_a_worker_can_ask_any_name_service, 0,
                        sizeof questions / sizeof *questions);
    tcase_add_test(tests, a_signal_handler_never_parks);
    tcase_add_test(tests, one_handler_too_many_is_refused);
    tcase_add_test(tests, a_forked_child_parks_in_a_runtime_of_its_own);
}
