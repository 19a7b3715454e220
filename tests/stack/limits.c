/* Guards must not get in the way of mlockall(), nor use up a limit on memory. */
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "stack/guards.h"
#include "support/stacks.h"

static const sfiber_attr small = {.stack_size = 16 * KIB};

/* A line of /proc/self/status, in bytes. */
static size_t status_of(const char *name)
{
    FILE *status = fopen("/proc/self/status", "re");
    ck_assert_ptr_nonnull(status);
    char line[256] = "";
    while (fgets(line, sizeof(line), status) && strncmp(line, name, strlen(name)) != 0)
        continue;
    fclose(status);
    return strtoul(line + strlen(name), NULL, 10) * KIB;
}

static long page_faults(void)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_minflt;
}

/* Writes to each page of each stack. */
UNINSTRUMENTED static long faults_in(const sfiber *fiber)
{
    long before = page_faults();
    for (unsigned kind = 0; kind < SF_STACK_KINDS; kind++) {
        struct extent stack = stack_of(fiber, kind);
        for (uintptr_t page = stack.low; page < stack.high; page += page_size())
            *(volatile char *)page = *(volatile char *)page;
    }
    return page_faults() - before;
}

static void make_small_fibers(size_t count)
{
    for (size_t i = 0; i < count; i++)
        make_fiber_with(small, suspend_once, NULL);
}

static long faults_after_locking(void)
{
    make_small_fibers(20);
    sfiber *fiber = make_fiber_with(small, suspend_once, NULL);
    ck_assert_int_eq(mlockall(MCL_CURRENT), 0);
    return faults_in(fiber);
}

START_TEST(mlockall_brings_in_the_stacks_that_exist)
{
    ck_assert_int_eq(faults_after_locking(), 0);
}
END_TEST

START_TEST(control_mlockall_stops_at_a_light_guard)
{
    setenv("SFIBER_GUARDS", "madvise", 1);
    long faults = faults_after_locking();
    ck_assert_int_eq(faults > 0, !!(sfiber_features() & SFIBER_HAS_MADVISE_GUARDS));
}
END_TEST

/* With none before, with a few, and with a region of light guards that is partly used. */
static const size_t fibers_before_locking[] = {0, 1, SF_STACKS_BEFORE_LIGHT_GUARDS + 500};

START_TEST(later_stacks_are_locked_and_their_guards_take_no_memory)
{
    const size_t count = 40;
    make_small_fibers(fibers_before_locking[_i]);
    ck_assert_int_eq(mlockall(MCL_CURRENT | MCL_FUTURE), 0);
    size_t before = status_of("VmRSS:");
    for (size_t i = 0; i < count; i++) {
        sfiber *fiber = make_fiber_with(small, suspend_once, NULL);
        ck_assert_int_eq(faults_in(fiber), 0);
        ck_assert(is_guarded(fiber));
    }
    size_t each = (sf_round_up(small.stack_size, page_size()) + page_size()) * SF_STACK_KINDS;
    /* The kernel's count is not exact. The guards of machine stacks alone would be 2.5 MiB. */
    ck_assert_uint_le(status_of("VmRSS:"), before + count * each + MIB);
}
END_TEST

START_TEST(guards_do_not_count_against_the_limit_on_data)
{
    const size_t room = 1200;
    size_t each = (SFIBER_DEFAULT_STACK_SIZE + page_size()) * SF_STACK_KINDS;
    rlim_t most = status_of("VmData:") + room * each;
    ck_assert_int_eq(setrlimit(RLIMIT_DATA, &(struct rlimit){most, most}), 0);
    size_t made = 0;
    for (sfiber *fiber; made <= room && sfiber_create(&fiber, NULL, suspend_once, NULL) == 0;)
        made++;
    ck_assert_uint_gt(made, room * 95 / 100);
    ck_assert_uint_le(made, room);
}
END_TEST

static size_t count_mappings(void)
{
    FILE *maps = fopen("/proc/self/maps", "re");
    size_t count = 0;
    ck_assert_ptr_nonnull(maps);
    for (int c; (c = getc(maps)) != EOF;)
        count += c == '\n';
    fclose(maps);
    return count;
}

/* Returns a mapping that is split into as many as the process may have. */
static struct extent use_up_mappings(void)
{
    const size_t size = 4 * MIB * page_size();
    char *pages = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    ck_assert_ptr_ne(pages, MAP_FAILED);
    for (char *page = pages; page < pages + size && mprotect(page, 1, PROT_READ) == 0;)
        page += 2 * page_size();
    return (struct extent){.low = (uintptr_t)pages, .high = (uintptr_t)pages + size};
}

enum {
    PROMISED_TASKS = 4000
};

static sfiber *task_fibers[PROMISED_TASKS];
static size_t tasks_started;

static void *note_fiber_and_stay(void *arg)
{
    task_fibers[tasks_started++] = sfiber_self();
    sfiber_sleep_until(SFIBER_NEVER);
    return arg;
}

static void *spawn_lock_and_start(void *without_mappings)
{
    for (int i = 0; i < PROMISED_TASKS; i++)
        ck_assert_int_eq(sfiber_spawn(NULL, &small, note_fiber_and_stay, NULL), 0);
    ck_assert_int_eq(mlockall(MCL_CURRENT | MCL_ONFAULT), 0);
    size_t locked = status_of("VmLck:");
    size_t mappings = count_mappings();
    struct extent filler = without_mappings ? use_up_mappings() : (struct extent){0};
    while (tasks_started < PROMISED_TASKS)
        sfiber_yield();
    munmap((void *)filler.low, filler.high - filler.low);

    ck_assert_uint_ge(status_of("VmLck:"), locked);
    ck_assert_uint_le(count_mappings(),
                      mappings + (size_t)3 * SF_STACKS_BEFORE_LIGHT_GUARDS * SF_STACK_KINDS);
    for (int i = 0; i < PROMISED_TASKS; i += 7)
        ck_assert(is_guarded(task_fibers[i]));
    return NULL;
}

START_TEST(tasks_spawned_before_mlockall_start_with_guards_and_stay_locked)
{
    ck_assert_int_eq(sfiber_run(NULL, spawn_lock_and_start, (void *)(intptr_t)_i, NULL), 0);
}
END_TEST

static bool may_lock_much(void)
{
    const size_t size = 512 * MIB;
    void *pages = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_LOCKED, -1, 0);
    return pages != MAP_FAILED && munmap(pages, size) == 0;
}

void add_tests(TCase *tests)
{
    const char *reason = NULL;
    if (is_emulated() || UNDER_SANITIZER)
        reason = "the memory of qemu or of a sanitizer would count too";
    add_test_unless(tests, guards_do_not_count_against_the_limit_on_data, reason, reason);
    if (!reason && !may_lock_much())
        reason = "RLIMIT_MEMLOCK is too low";
    add_test_unless(tests, mlockall_brings_in_the_stacks_that_exist, reason, reason);
    add_test_unless(tests, control_mlockall_stops_at_a_light_guard, reason, reason);
    add_loop_test_unless(tests, later_stacks_are_locked_and_their_guards_take_no_memory,
                         SF_COUNT_OF(fibers_before_locking), reason, reason);
    add_loop_test_unless(tests, tasks_spawned_before_mlockall_start_with_guards_and_stay_locked, 2,
                         reason, reason);
}
