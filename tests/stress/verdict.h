/* How the test fails, and how it shows that it did all that it claims to. */
#ifndef TESTS_STRESS_VERDICT_H
#define TESTS_STRESS_VERDICT_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* Prints the message and the list of fibers, and ends the process. It allocates nothing. */
__attribute__((format(printf, 1, 2))) _Noreturn void fail_test(const char *format, ...);

#define verify_eq(actual, wanted)                                                                  \
    verify_at((intmax_t)(actual), (intmax_t)(wanted), #actual, __FILE__, __LINE__)
#define verify(condition) verify_at(!!(condition), 1, #condition, __FILE__, __LINE__)

static inline void verify_at(intmax_t actual, intmax_t wanted, const char *text, const char *file,
                             int line)
{
    if (actual != wanted)
        fail_test("%s:%d: %s is %jd, not %jd", file, line, text, actual, wanted);
}

/* Returns the sum. It orders nothing, so it hides no race from ThreadSanitizer. */
#define add_to(counter, change)                                                                    \
    ({ atomic_fetch_add_explicit(&(counter), change, memory_order_relaxed) + (change); })

/* Something that has to happen for the test to pass. Those with the same text count as one. */
struct event {
    const char *text;
    atomic_long count;
};

/* The linker gathers them, so one that is never reached is known all the same. */
#define EVENT(words)                                                                               \
    ({                                                                                             \
        static struct event event_ __attribute__((section("stress_events"), used)) = {words, 0};   \
        &event_;                                                                                   \
    })

static inline bool count_if(bool happened, struct event *event)
{
    if (happened)
        atomic_fetch_add_explicit(&event->count, 1, memory_order_relaxed);
    return happened;
}

/* Returns the condition. */
#define SEEN_IF(condition, words) count_if(condition, EVENT(words))
#define SEEN(words) ((void)SEEN_IF(true, words))

/* The text of an event that has not happened, or NULL. */
const char *missing_event(void);

void print_events(void);

#endif
