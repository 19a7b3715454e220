/* Calls to stock libraries come back with x18 intact, and are otherwise unchanged. */
#include <dlfcn.h>
#include <errno.h>
#include <execinfo.h>
#include <link.h>
#include <math.h>
#include <netdb.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>
#include <zlib.h>

#include "abi/abi.h"

#if HAS_SHADOW_STACK
NOINLINE static void call_with_no_thunk(void)
{
    __asm__ volatile("blr %0"
                     :
                     : "r"(stock_increment)
                     : "x0", "x1", "x8", "x9", "x16", "x17", "x30", "cc", "memory");
}

START_TEST(without_a_thunk_a_call_out_crashes)
{
    assert_dies(call_with_no_thunk, SIGSEGV, "");
}
END_TEST
#endif

TEST_EVERYWHERE(arguments_and_results_of_every_kind_pass)
{
    ck_assert_int_eq(stock_weigh(1, 2, 3, 4, 5, 6, 7, 8, 9, 0.5, 11), 411);
    ck_assert(
        stock_sum(10, 1, .5, 2, .5, 3, .5, 4, .5, 5, .5, 6, .5, 7, .5, 8, .5, 9, .5, 10, .5) == 60);
    struct large reversed = stock_reverse((struct large){{1, 2, 3, 4, 5, 6}});
    ck_assert_int_eq(reversed.words[0] * 10 + reversed.words[5], 61);
    struct floats halves = stock_halve((struct floats){2, 4, 6, 8});
    ck_assert(halves.a == 1 && halves.b == 2 && halves.c == 3 && halves.d == 4);
}

NOINLINE static int call_last(int (*function)(int), int value)
{
    return function(value);
}

TEST_EVERYWHERE(calls_through_pointers_keep_x18)
{
    int (*volatile by_address)(int) = stock_increment;
    static int (*const volatile in_data)(int) = stock_increment;
    int (*by_name)(int) = dlsym(RTLD_DEFAULT, "stock_increment");
    int (*volatile unnamed)(int) = stock_private_function();
    many_fn *volatile weigh = stock_weigh;
    ck_assert_int_eq(by_address(in_data(by_name(0))), 3);
    ck_assert_int_eq(unnamed(4), 8);
    ck_assert_int_eq(call_last(unnamed, 5), 10);
    ck_assert_int_eq(weigh(1, 2, 3, 4, 5, 6, 7, 8, 9, 0.5, 11), 411);
}

#if HAS_SHADOW_STACK
/* As with -Oz, Clang would move what these share into a function that ends in a bare jump. */
#define SMALL_CALLER(n)                                                                            \
    __attribute__((minsize)) NOINLINE static long weigh_times_##n(many_fn *volatile *weigh)        \
    {                                                                                              \
        return (n) * (*weigh)(1, 2, 3, 4, 5, 6, 7, 8, 9, 0.5, 11);                                 \
    }
SMALL_CALLER(2)
SMALL_CALLER(3)
SMALL_CALLER(5)

START_TEST(calls_through_pointers_keep_x18_in_code_optimised_for_size)
{
    many_fn *volatile weigh = stock_weigh;
    ck_assert_int_eq(weigh_times_2(&weigh) + weigh_times_3(&weigh) + weigh_times_5(&weigh), 4110);
}
END_TEST
#endif

START_TEST(a_function_has_one_address)
{
    Dl_info info;
    ck_assert_ptr_eq(dlsym(RTLD_DEFAULT, "stock_increment"), (void *)stock_increment);
    ck_assert(dladdr((void *)stock_increment, &info));
    ck_assert_str_eq(info.dli_sname, "stock_increment");
}
END_TEST

START_TEST(dlsym_sees_who_called_it)
{
    /* From any library, the search would start after the one that has this. */
    ck_assert_ptr_eq(dlsym(RTLD_NEXT, "sfiber_version"), dlsym(RTLD_DEFAULT, "sfiber_version"));
    ck_assert_ptr_nonnull(dlsym(RTLD_NEXT, "sfiber_version"));
}
END_TEST

TEST_EVERYWHERE(the_heavy_parts_of_libc_work)
{
    time_t when = 1000000000;
    struct tm parts;
    char text[64];
    ck_assert_int_eq(gmtime_r(&when, &parts)->tm_year, 101);
    ck_assert_int_eq(mktime(localtime_r(&when, &parts)), when);
    snprintf(text, sizeof(text), "%2$s %1$.3f", 2.5, "is");
    ck_assert_str_eq(text, "is 2.500");

    struct addrinfo *found;
    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST};
    ck_assert_int_eq(getaddrinfo("127.0.0.1", "80", &hints, &found), 0);
    freeaddrinfo(found);
    ck_assert_ptr_nonnull(dlopen("libm.so.6", RTLD_NOW));
    void *frames[64];
    ck_assert_int_gt(backtrace(frames, 64), 6);

    errno = 0;
    ck_assert_int_eq(close(-1), -1);
    ck_assert_int_eq(errno, EBADF);
}

TEST_EVERYWHERE(libm_and_long_double_work)
{
    volatile long double third = 1.0L / 3;
    volatile long double seventh = 1.0L / 7;
    ck_assert(fabsl(third * seventh / third * 7 - 1) < 1e-15L);
    ck_assert(fabsl(tgammal(third * 15) - 24) < 1e-12L);
    ck_assert(fabs(cos(1e22 * (double)(third * 3)) - 0.5232147853951389) < 1e-12);
}

TEST_EVERYWHERE(zlib_works)
{
    static unsigned char original[50000], packed[60000], unpacked[50000];
    for (size_t i = 0; i < sizeof(original); i++)
        original[i] = (unsigned char)(i * i >> 7);
    uLongf packed_size = sizeof(packed), unpacked_size = sizeof(unpacked);
    ck_assert_int_eq(compress(packed, &packed_size, original, sizeof(original)), Z_OK);
    ck_assert_int_eq(uncompress(unpacked, &unpacked_size, packed, packed_size), Z_OK);
    ck_assert_mem_eq(unpacked, original, sizeof(original));
}

static void assert_exits_with(pid_t child, int code)
{
    int status;
    ck_assert_int_eq(waitpid(child, &status, __WALL), child);
    ck_assert_int_eq(status, W_EXITCODE(code, 0));
}

static void exit_with_7(void)
{
    _exit(stock_increment(6));
}

/* Without SafeStack, so that it does not reset the unsafe pointer by itself. */
#ifdef SFIBER_HARDENED
__attribute__((no_sanitize("safe-stack")))
#endif
NOINLINE static pid_t
start_child_that_exits_from_deep(void)
{
    /* NOLINTBEGIN(*vfork,*Vfork,*unsafe-functions,cert-msc*): the child's calls are what is under
     * test. */
    pid_t child = vfork();
    if (child == 0)
        descend(20, exit_with_7);
    /* NOLINTEND(*vfork,*Vfork,*unsafe-functions,cert-msc*) */
    return child;
}

TEST_EVERYWHERE(a_vfork_child_leaves_its_parent_whole)
{
    struct pointers before = read_pointers();
    pid_t child = start_child_that_exits_from_deep();
    assert_pointers_are(before);
    assert_exits_with(child, 7);
}

static int exit_from_deep(void *unused)
{
    (void)unused;
    descend(20, exit_with_7);
    return 0;
}

TEST_EVERYWHERE(children_of_fork_clone_and_spawn_work)
{
    pid_t child = fork();
    if (child == 0)
        exit_from_deep(NULL);
    assert_exits_with(child, 7);

    static _Alignas(16) char stack[256 * 1024];
    assert_exits_with(clone(exit_from_deep, stack + sizeof(stack), SIGCHLD, NULL), 7);
    assert_exits_with(
        clone(exit_from_deep, stack + sizeof(stack), CLONE_VM | CLONE_VFORK | SIGCHLD, NULL), 7);

    char *arguments[] = {"sh", "-c", "exit 3", NULL};
    ck_assert_int_eq(posix_spawn(&child, "/bin/sh", NULL, NULL, arguments, environ), 0);
    assert_exits_with(child, 3);
}

#ifdef SFIBER_HARDENED
static void clone_sharing_memory(void)
{
    static _Alignas(16) char stack[64 * 1024];
    if (clone(exit_from_deep, stack + sizeof(stack), CLONE_VM, NULL) == -1 && errno == EINVAL)
        abort();
}

START_TEST(a_clone_that_would_share_the_stacks_is_refused)
{
    assert_dies(clone_sharing_memory, SIGABRT, "clone with CLONE_VM would share");
}
END_TEST
#endif

static bool is_writable(uintptr_t address)
{
    int ends[2];
    ck_assert_int_eq(pipe(ends), 0);
    ck_assert_int_eq(write(ends[1], (void *)address, 1), 1);
    bool writable = read(ends[0], (void *)address, 1) == 1;
    close(ends[0]);
    close(ends[1]);
    return writable;
}

static int count_sealed_module(struct dl_phdr_info *info, size_t size, void *count)
{
    (void)size;
    uintptr_t page = (uintptr_t)getpagesize();
    for (const Elf64_Phdr *header = info->dlpi_phdr; header < info->dlpi_phdr + info->dlpi_phnum;
         header++) {
        if (header->p_type != PT_GNU_RELRO)
            continue;
        uintptr_t start = info->dlpi_addr + header->p_vaddr;
        for (uintptr_t at = start & -page; at < ((start + header->p_memsz) & -page); at += page)
            ck_assert_msg(!is_writable(at), "the RELRO of '%s' is writable", info->dlpi_name);
        ++*(int *)count;
    }
    return 0;
}

START_TEST(relro_is_read_only_again)
{
    int count = 0;
    ck_assert(is_writable((uintptr_t)&count));
    dl_iterate_phdr(count_sealed_module, &count);
    ck_assert_int_ge(count, 4);
}
END_TEST

START_TEST(no_memory_is_writable_and_executable)
{
    FILE *maps = fopen("/proc/self/maps", "r");
    ck_assert_ptr_nonnull(maps);
    char line[512];
    int lines = 0;
    for (; fgets(line, sizeof(line), maps); lines++)
        ck_assert_msg(!strstr(line, " rwx"), "%s", line);
    fclose(maps);
    ck_assert_int_gt(lines, 10);
}
END_TEST

void add_tests(TCase *tests)
{
#if HAS_SHADOW_STACK
    tcase_add_test(tests, without_a_thunk_a_call_out_crashes);
    tcase_add_test(tests, calls_through_pointers_keep_x18_in_code_optimised_for_size);
#endif
#ifdef SFIBER_HARDENED
    tcase_add_test(tests, a_clone_that_would_share_the_stacks_is_refused);
#endif
    add_everywhere(tests, arguments_and_results_of_every_kind_pass);
    add_everywhere(tests, calls_through_pointers_keep_x18);
    add_everywhere(tests, the_heavy_parts_of_libc_work);
    add_everywhere(tests, libm_and_long_double_work);
    add_everywhere(tests, zlib_works);
    add_everywhere(tests, a_vfork_child_leaves_its_parent_whole);
    add_everywhere(tests, children_of_fork_clone_and_spawn_work);
    tcase_add_test(tests, a_function_has_one_address);
    tcase_add_test(tests, dlsym_sees_who_called_it);
    tcase_add_test(tests, relro_is_read_only_again);
    tcase_add_test(tests, no_memory_is_writable_and_executable);
}
