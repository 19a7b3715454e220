// A shared library for host.c, hardened or not, with work before, during and after its use.
#include <cstdio>
#include <dlfcn.h>
#include <sstream>
#include <stdexcept>

#include "../stock/stock.h"

extern "C" int host_add(int a, int b);

static int add_in_host(int a, int b)
{
#ifndef SFIBER_HARDENED
    OVERWRITE_X18();
#endif
    return host_add(a, b);
}

static struct Lifetime {
    Lifetime()
    {
        printf("constructed %d\n", add_in_host(0, 1));
    }
    ~Lifetime()
    {
        printf("destroyed %d\n", stock_increment(1));
    }
} lifetime;

__attribute__((destructor)) static void unload()
{
    printf("unloaded %d\n", stock_increment(2));
}

extern "C" int plugin_work()
{
    int sum = 0;
    try {
        std::ostringstream text;
        text << stock_private_function()(20) << 0.5;
        throw std::runtime_error(text.str());
    } catch (const std::exception &error) {
        sum = std::stoi(error.what());
    }
    // Only this library's own run path leads there.
    sum += dlopen("libneighbour.so", RTLD_NOW) != nullptr;
    return add_in_host(sum, 1000);
}
