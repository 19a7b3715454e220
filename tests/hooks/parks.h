/* Tells whether the calling task parks, and runs tests before and after which it must. */
#ifndef TESTS_HOOKS_PARKS_H
#define TESTS_HOOKS_PARKS_H

#include <unistd.h>

#include "support/test.h"

static void *set_flag(void *flag)
{
    *static_cast<bool *>(flag) = true;
    return nullptr;
}

// Whether another task gets a turn during a sleep. If not, that task runs later.
static bool parks()
{
    static bool flags[256];
    static int used;
    bool *ran = &flags[used++];
    ck_assert_int_eq(sfiber_spawn(nullptr, nullptr, set_flag, ran), 0);
    usleep(200);
    return *ran;
}

static void *call_body(void *body)
{
    ck_assert(parks());
    reinterpret_cast<void (*)()>(body)();
    ck_assert(parks());
    return nullptr;
}

static void run_body(void (*body)())
{
    ck_assert_int_eq(sfiber_run(nullptr, call_body, reinterpret_cast<void *>(body), nullptr), 0);
}

#define HOLD_TEST(name)                                                                            \
    static void name##_body();                                                                     \
    START_TEST(name)                                                                               \
    {                                                                                              \
        run_body(name##_body);                                                                     \
    }                                                                                              \
    END_TEST                                                                                       \
    static void name##_body()

#endif
