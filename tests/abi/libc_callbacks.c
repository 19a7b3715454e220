/* libc's functions that take a callback need no help from the program. */
#include <argp.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <ftw.h>
#include <glob.h>
#include <link.h>
#include <obstack.h>
#include <printf.h>
#include <pthread.h>
#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <threads.h>
#include <unistd.h>

#include "abi/abi.h"

static int calls;

#define CALLED() (ASSERT_CALLED_SAFELY(), calls++)
#define assert_calls_back(expression)                                                              \
    do {                                                                                           \
        calls = 0;                                                                                 \
        expression;                                                                                \
        ck_assert_msg(calls > 0, "%s made no call", #expression);                                  \
    } while (0)

/* Callbacks that ignore their arguments, as the ABI allows, stand in for many types. */
#define AS(function) ((void *)(function))

NOINLINE static long give_0(void)
{
    CALLED();
    return 0;
}

NOINLINE static long give_1(void)
{
    CALLED();
    return 1;
}

NOINLINE static int compare(const void *a, const void *b)
{
    CALLED();
    return *(const int *)a - *(const int *)b;
}

TEST_EVERYWHERE(sorting_and_searching)
{
    int numbers[5] = {3, 1, 4, 2}, key = 4, absent = 9;
    size_t count = 4;
    void *(*volatile search)(const void *, const void *, size_t, size_t, __compar_fn_t) = bsearch;
    assert_calls_back(qsort(numbers, 4, sizeof(int), compare));
    ck_assert(numbers[0] == 1 && numbers[1] == 2 && numbers[2] == 3 && numbers[3] == 4);
    assert_calls_back(qsort_r(numbers, 4, sizeof(int), AS(compare), NULL));
    ck_assert_ptr_eq(search(&key, numbers, 4, sizeof(int), compare), &numbers[3]);
    ck_assert_ptr_eq(lfind(&key, numbers, &count, sizeof(int), compare), &numbers[3]);
    ck_assert_ptr_eq(lsearch(&absent, numbers, &count, sizeof(int), compare), &numbers[4]);

    void *tree = NULL;
    for (int i = 0; i < 5; i++)
        tsearch(&numbers[i], &tree, compare);
    ck_assert_ptr_nonnull(tfind(&key, &tree, compare));
    ck_assert_ptr_nonnull(tdelete(&key, &tree, compare));
    assert_calls_back(twalk(tree, AS(give_0)));
    assert_calls_back(twalk_r(tree, AS(give_0), NULL));
    assert_calls_back(tdestroy(tree, AS(give_0)));
    ck_assert_int_eq(calls, 4);
}

NOINLINE static void *fail_to_open(const char *path)
{
    (void)path;
    CALLED();
    errno = EACCES;
    return NULL;
}

TEST_EVERYWHERE(walking_folders)
{
    char *folder = "/proc/self/fdinfo";
    struct dirent **entries;
    assert_calls_back(ftw(folder, AS(give_1), 4));
    assert_calls_back(nftw(folder, AS(give_1), 4, FTW_PHYS));
    ck_assert_int_ge(scandir(folder, &entries, AS(give_1), AS(give_0)), 3);
    ck_assert_int_ge(scandirat(AT_FDCWD, folder, &entries, AS(give_1), AS(give_0)), 3);
    assert_calls_back(fts_close(fts_open((char *[]){folder, "/", NULL}, FTS_PHYSICAL, AS(give_0))));

    glob_t found = {.gl_opendir = fail_to_open, .gl_stat = AS(give_1), .gl_lstat = AS(give_1)};
    calls = 0;
    ck_assert_int_eq(glob("/a/*", GLOB_ALTDIRFUNC, AS(give_1), &found), GLOB_ABORTED);
    ck_assert_int_eq(calls, 2);
    ck_assert(found.gl_opendir == fail_to_open);
}

NOINLINE static ssize_t take_bytes(void *total, const char *bytes, size_t size)
{
    (void)bytes;
    CALLED();
    *(size_t *)total += size;
    return (ssize_t)size;
}

NOINLINE static int print_word(FILE *stream, const struct printf_info *info,
                               const void *const *args)
{
    (void)info;
    (void)args;
    CALLED();
    return fprintf(stream, "word");
}

TEST_EVERYWHERE(streams_and_formats)
{
    size_t total = 0;
    cookie_io_functions_t functions = {AS(give_0), take_bytes, AS(give_0), AS(give_0)};
    FILE *stream = fopencookie(&total, "r+", functions);
    setvbuf(stream, NULL, _IONBF, 0);
    assert_calls_back(fprintf(stream, "%2$s %1$.3f", 2.5, "is"));
    ck_assert_uint_eq(total, 8);
    assert_calls_back(fgetc(stream));
    assert_calls_back(fseek(stream, 0, SEEK_SET));
    assert_calls_back(fclose(stream));

    char text[16];
    const char *volatile format = "<%W>";
    register_printf_specifier('W', print_word, AS(give_0));
    snprintf(text, sizeof(text), format, 0);
    ck_assert_str_eq(text, "<word>");
}

// NOLINTNEXTLINE(readability-non-const-parameter): argp fixes the type.
NOINLINE static error_t parse_option(int key, char *value, struct argp_state *state)
{
    (void)value;
    (void)state;
    ASSERT_CALLED_SAFELY();
    calls += key == 'x';
    return key == 'x' ? 0 : ARGP_ERR_UNKNOWN;
}

NOINLINE static void *allocate(long size)
{
    CALLED();
    return malloc((size_t)size);
}

TEST_EVERYWHERE(argp_obstack_and_the_list_of_modules)
{
    static const struct argp_option options[] = {{.key = 'x'}, {0}};
    static const struct argp child = {.options = options, .parser = parse_option};
    static const struct argp_child children[] = {{.argp = &child}, {0}};
    static const struct argp parent = {.children = children};
    assert_calls_back(argp_parse(&parent, 2, (char *[]){"test", "-x", NULL}, 0, NULL, NULL));

    struct obstack pile;
    // NOLINTNEXTLINE(bugprone-casting-through-void): the second cast is the macro's.
    assert_calls_back(obstack_specify_allocation(&pile, 0, 0, allocate, AS(give_0)));
    assert_calls_back(obstack_free(&pile, NULL));
    assert_calls_back(dl_iterate_phdr(AS(give_0), NULL));
}

static void *set_keys(void *keys)
{
    pthread_setspecific(((pthread_key_t *)keys)[0], keys);
    tss_set(((tss_t *)keys)[1], keys);
    return NULL;
}

TEST_EVERYWHERE(once_keys_and_fork_handlers)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    once_flag flag = ONCE_FLAG_INIT;
    assert_calls_back(pthread_once(&once, AS(give_0)));
    assert_calls_back(call_once(&flag, AS(give_0)));

    pthread_key_t keys[2];
    pthread_t thread;
    calls = 0;
    pthread_key_create(&keys[0], AS(give_0));
    tss_create(&keys[1], AS(give_0));
    pthread_create(&thread, NULL, set_keys, keys);
    pthread_join(thread, NULL);
    ck_assert_int_eq(calls, 2);

    pthread_atfork(AS(give_0), AS(give_0), AS(give_0));
    if (fork() == 0)
        _exit(calls);
    int status;
    wait(&status);
    ck_assert_int_eq(calls, 4);
    ck_assert_int_eq(status, W_EXITCODE(4, 0));
}

NOINLINE static void say_goodbye(void)
{
    ASSERT_CALLED_SAFELY();
    fputs("bye ", stderr);
}

static bool is_leaving;

NOINLINE __attribute__((destructor)) static void destruct(void)
{
    if (is_leaving) {
        ASSERT_CALLED_SAFELY();
        fputs("destructor", stderr);
    }
}

static void leave_by_exit(void)
{
    is_leaving = true;
    atexit(say_goodbye);
    on_exit(AS(say_goodbye), NULL);
    exit(0);
}

static void leave_by_quick_exit(void)
{
    at_quick_exit(say_goodbye);
    quick_exit(0);
}

TEST_EVERYWHERE(exit_handlers_and_destructors)
{
    struct outcome outcome = run_in_child(leave_by_exit);
    ck_assert_str_eq(outcome.errors, "bye bye destructor");
    ck_assert_int_eq(outcome.status, 0);
    outcome = run_in_child(leave_by_quick_exit);
    ck_assert_str_eq(outcome.errors, "bye ");
}

static const void *constructor_caller, *preinit_caller;

NOINLINE __attribute__((constructor(101))) static void construct(void)
{
    descend(3, NULL);
    constructor_caller = RETURNS_TO();
}

NOINLINE static void preinitialise(void)
{
    descend(3, NULL);
    preinit_caller = RETURNS_TO();
}
__attribute__((used, section(".preinit_array"))) static void (*preinit)(void) = preinitialise;

START_TEST(constructors)
{
    ck_assert(constructor_caller && preinit_caller);
    assert_in_library(constructor_caller);
    assert_in_library(preinit_caller);
}
END_TEST

void add_tests(TCase *tests)
{
    add_everywhere(tests, sorting_and_searching);
    add_everywhere(tests, walking_folders);
    add_everywhere(tests, streams_and_formats);
    add_everywhere(tests, argp_obstack_and_the_list_of_modules);
    add_everywhere(tests, once_keys_and_fork_handlers);
    add_everywhere(tests, exit_handlers_and_destructors);
    tcase_add_test(tests, constructors);
}
