// Throws across a wait in a task, with a lambda as the task's function.
#include <iostream>
#include <stdexcept>
#include <string>

#include <sfiber.h>

namespace
{

struct Announcer {
    ~Announcer()
    {
        std::cout << "unwound\n";
    }
};

void fail_after_waiting(const std::string &reason)
{
    Announcer announcer;
    sfiber_sleep_until(sfiber_after_ms(1));
    throw std::runtime_error(reason);
}

} // namespace

int main()
{
    auto task = [](void *) -> void * {
        try {
            fail_after_waiting("on purpose");
        } catch (const std::exception &error) {
            sfiber_yield();
            std::cout << "caught: " << error.what() << '\n';
        }
        return nullptr;
    };
    return -sfiber_run(nullptr, task, nullptr, nullptr);
}
