/* Checks each listed place for NOPS of them, of which BEFORE are before the function's symbol. */
#include <stdio.h>
#include <string.h>

#include <sfiber.h>

#include "../stock/stock.h"

#ifndef NOPS
#define NOPS 2
#define BEFORE 0
#endif

extern const unsigned char *const __start___patchable_function_entries[];
extern const unsigned char *const __stop___patchable_function_entries[];

/* Null unless `count` NOPs start here. On x86-64 the count is of bytes, and one may be long. */
static const unsigned char *past_nops(const unsigned char *code, int count)
{
#ifdef __aarch64__
    for (; code && count > 0; count--)
        code = memcmp(code, "\x1f\x20\x03\xd5", 4) == 0 ? code + 4 : NULL;
#else
    if (count == 5 && memcmp(code, "\x0f\x1f\x44", 3) == 0)
        return code + 5;
    for (; code && count > 0; count--)
        code = *code == 0x90 ? code + 1 : NULL;
#endif
    return code;
}

static const unsigned char *past_landing_pad(const unsigned char *code)
{
#if defined(__ARM_FEATURE_BTI_DEFAULT) || defined(__CET__)
    if (memcmp(code, "\x5f\x24\x03\xd5", 4) == 0 || memcmp(code, "\xf3\x0f\x1e\xfa", 4) == 0)
        return code + 4;
#endif
    return code;
}

__attribute__((noinline)) static int count_wrong_sites(int *sites)
{
    int wrong = 0;
    const unsigned char *const *site = __start___patchable_function_entries;
    for (; site < __stop___patchable_function_entries; site++, ++*sites) {
        const unsigned char *symbol = past_nops(*site, BEFORE);
        wrong += !symbol || !past_nops(past_landing_pad(symbol), NOPS - BEFORE);
    }
    return wrong;
}

static void report(void)
{
    int sites = 0;
    int wrong = count_wrong_sites(&sites);
    printf("%s, %d wrong, plugin %d\n", sites >= 3 ? "listed" : "not listed", wrong,
           (sfiber_features() & SFIBER_HAS_PLUGIN) != 0);
}

int main(void)
{
    stock_call_on_unseen_thread(report);
    return 0;
}
