/* Decodes just enough of A64 to tell what a function does with x18. */
#include "arch/abi.h"

#define PUSH_X30 0xf800865eU /* str x30, [x18], #8 */

static bool matches(uint32_t instruction, uint32_t mask, uint32_t value)
{
    return (instruction & mask) == value;
}

/* The forms by which a compiler gives a scratch register a value. */
static bool overwrites_x18(uint32_t instruction)
{
    bool is_first = (instruction & 31) == 18;
    bool is_second = (instruction >> 10 & 31) == 18;
    if (matches(instruction, 0x3c400000, 0x28400000)) /* ldp */
        return is_first || is_second;
    if (!is_first)
        return false;
    bool is_prefetch = matches(instruction, 0xfcc00000, 0xf8800000);
    bool is_load = matches(instruction, 0x3c000000, 0x38000000) && (instruction & 0x00c00000);
    return matches(instruction, 0x1c000000, 0x10000000) || /* arithmetic with an immediate */
           matches(instruction, 0x0e000000, 0x0a000000) || /* arithmetic on registers */
           (is_load && !is_prefetch);
}

bool sf_arch_overwrites_shadow_pointer(const void *code, size_t size)
{
    const uint32_t *instructions = code;
    for (size_t i = 0; i < size / sizeof(*instructions); i++) {
        if (overwrites_x18(instructions[i]))
            return true;
    }
    return false;
}

bool sf_arch_uses_shadow_stack(const void *code, size_t size)
{
    const uint32_t *instructions = code;
    for (size_t i = 0; i < size / sizeof(*instructions); i++) {
        if (instructions[i] == PUSH_X30)
            return true;
    }
    return false;
}
