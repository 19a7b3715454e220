/* Decodes just enough of A64 to tell what a function does with x18. */
#include "arch/abi.h"

#define PUSH_X30 0xf800865eU /* str x30, [x18], #8 */
#define RETURN 0xd65f03c0U

static bool matches(uint32_t instruction, uint32_t mask, uint32_t value)
{
    return (instruction & mask) == value;
}

static bool is_load(uint32_t instruction)
{
    if (matches(instruction, 0xfec00000, 0xf8800000) ||
        matches(instruction, 0xff000000, 0xd8000000))
        return false; /* prfm */
    return (matches(instruction, 0x3e000000, 0x38000000) && (instruction & 0x00c00000)) ||
           matches(instruction, 0x3f000000, 0x18000000) || /* of a literal */
           matches(instruction, 0x3f400000, 0x08400000);   /* exclusive or ordered */
}

static bool is_move_from_vector(uint32_t instruction)
{
    return matches(instruction, 0x7f22fc00, 0x1e200000) || /* fcvt */
           matches(instruction, 0x7f27fc00, 0x1e260000) || /* fmov */
           matches(instruction, 0xbfe0ec00, 0x0e002c00);   /* smov, umov */
}

/* The forms by which a compiler gives a scratch register a value. */
static bool overwrites_x18(uint32_t instruction)
{
    bool is_first = (instruction & 31) == 18;
    bool is_second = (instruction >> 10 & 31) == 18;
    if (matches(instruction, 0x3e400000, 0x28400000)) /* ldp */
        return is_first || is_second;
    if (!is_first)
        return false;
    return matches(instruction, 0x1c000000, 0x10000000) || /* arithmetic with an immediate */
           matches(instruction, 0x0e000000, 0x0a000000) || /* arithmetic on registers */
           matches(instruction, 0xfff00000, 0xd5300000) || /* mrs */
           is_load(instruction) || is_move_from_vector(instruction);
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

bool sf_arch_returns_at_once(const void *code)
{
    /* A load and the return, perhaps after a landing pad. */
    const uint32_t *instructions = code;
    return instructions[1] == RETURN || instructions[2] == RETURN;
}
