// Knows nothing of sfiber. It is built in many ways, and must always print the same.
#include <algorithm>
#include <csetjmp>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <iostream>
#include <regex>
#include <stdexcept>
#include <thread>

static sigjmp_buf rescue;

static void work()
{
    char words[3][8] = {"pear", "apple", "fig"};
    // In a program that is not PIE, this address is a PLT entry.
    qsort(words, 3, sizeof(words[0]),
          reinterpret_cast<int (*)(const void *, const void *)>(strcmp));
    try {
        std::cout << std::regex_replace(words[0], std::regex("p+"), "<$&>") << ' ' << 1.25L * 3;
        std::cout << std::stoi(words[1]);
    } catch (const std::invalid_argument &error) {
        std::cout << ' ' << error.what();
    }
    if (sigsetjmp(rescue, 1) == 0)
        raise(SIGUSR1);
    time_t when = 86400;
    struct tm parts;
    std::cout << ' ' << gmtime_r(&when, &parts)->tm_mday << '\n';
}

int main()
{
    // NOLINTNEXTLINE(bugprone-signal-handler,cert-sig30-c,cert-msc54-cpp): under test.
    signal(SIGUSR1, [](int) { siglongjmp(rescue, 1); });
    atexit([] { std::cout << "bye\n"; });
    work();
    std::thread(work).join();
}
