/* Correct uses of exceptions in fibers. */
#include <stdexcept>
#include <string>

#include "scenario.h"

FRAME static void throw_from_depth(int depth)
{
    std::string text(100, 'x');
    escape(&text);
    if (depth == 0) {
        sfiber_suspend(nullptr);
        throw std::runtime_error(text);
    }
    if (depth > 0)
        throw_from_depth(depth - 1);
}

static void *throw_about(void *unused)
{
    for (int i = 0; i < 30; i++) {
        try {
            throw_from_depth(i % 8);
        } catch (const std::runtime_error &error) {
            sfiber_suspend(nullptr);
            REQUIRE(error.what()[99] == 'x');
        }
        fill_a_frame();
    }
    return unused;
}

SCENARIO(throw)
{
    sfiber *first = create(nullptr, throw_about, nullptr);
    sfiber *second = create(nullptr, throw_about, nullptr);
    while (!sfiber_done(first)) {
        sfiber_resume(first, nullptr);
        sfiber_resume(second, nullptr);
    }
    sfiber_destroy(first);
    sfiber_destroy(second);
}
