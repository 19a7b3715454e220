/* Decodes just enough of A64 to tell what a function does with x18, and where it leads. */
#include "arch/abi.h"

#define PUSH_X30 0xf800865eU /* str x30, [x18], #8 */
#define RETURN 0xd65f03c0U
#define LANDING_PAD 0xd503245fU /* bti c */

static bool matches(uint32_t instruction, uint32_t mask, uint32_t value)
{
    return (instruction & mask) == value;
}

/* The number of a register. */
static uint32_t field(uint32_t instruction, unsigned lowest_bit)
{
    return instruction >> lowest_bit & 31;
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
SF_NOINLINE static bool overwrites_x18(uint32_t instruction)
{
    bool is_first = field(instruction, 0) == 18;
    bool is_second = field(instruction, 10) == 18;
    if (matches(instruction, 0x3e400000, 0x28400000)) /* ldp */
        return is_first || is_second;
    if (!is_first)
        return false;
    return matches(instruction, 0x1c000000, 0x10000000) || /* arithmetic with an immediate */
           matches(instruction, 0x0e000000, 0x0a000000) || /* arithmetic on registers */
           matches(instruction, 0xfff00000, 0xd5300000) || /* mrs */
           is_load(instruction) || is_move_from_vector(instruction);
}

/* Start-up reads all of each module. These loops have no early exit, so that they are vectorised.
 */
#define BLOCK 16

/* As its first register, or as the second of ldp. */
static bool block_names_x18(const uint32_t *block)
{
    uint32_t names = 0;
    for (size_t i = 0; i < BLOCK; i++)
        names |= -(uint32_t)(field(block[i], 0) == 18) |
                 -(uint32_t)matches(block[i], 0x3e407c00, 0x28404800);
    return names;
}

bool sf_arch_overwrites_shadow_pointer(const void *code, size_t size)
{
    const uint32_t *at = code;
    const uint32_t *end = at + size / sizeof(*at);
    for (; at < end; at += BLOCK) {
        size_t count = sf_clamp((size_t)(end - at), 0, BLOCK);
        if (count == BLOCK && !block_names_x18(at))
            continue;
        for (size_t i = 0; i < count; i++) {
            if ((field(at[i], 0) == 18 || field(at[i], 10) == 18) && overwrites_x18(at[i]))
                return true;
        }
    }
    return false;
}

bool sf_arch_uses_shadow_stack(const void *code, size_t size)
{
    const uint32_t *instructions = code;
    uint32_t pushes = 0;
    for (size_t i = 0; i < size / sizeof(*instructions); i++)
        pushes += instructions[i] == PUSH_X30;
    return pushes > 0;
}

/* Of any instruction but a branch. Unlike overwrites_x18() it errs towards yes, as for v18. */
static bool may_write_x18(uint32_t instruction)
{
    if (field(instruction, 0) == 18)
        return true;
    if (!matches(instruction, 0x0a000000, 0x08000000)) /* Only loads and stores write others. */
        return false;
    if (field(instruction, 5) == 18)
        return true;
    if (matches(instruction, 0x3b000000, 0x39000000)) /* with an unsigned offset */
        return false;
    bool is_pair = matches(instruction, 0x38000000, 0x28000000);
    return field(instruction, 10) == 18 || (!is_pair && field(instruction, 16) == 18) ||
           matches(instruction, 0xffff8c00, 0xf83f8000); /* ld64b, of eight registers */
}

/* What an instruction does to the search of a function. */
struct step {
    bool is_harmless;
    bool goes_on;
    intptr_t branch; /* In instructions, or 0. */
};

static intptr_t signed_field(uint32_t instruction, unsigned lowest_bit, unsigned bits)
{
    return (int32_t)(instruction << (32 - lowest_bit - bits)) >> (32 - bits);
}

static struct step step_of(uint32_t instruction)
{
    if (!matches(instruction, 0x1c000000, 0x14000000)) /* Not a branch, a trap or for the system. */
        return (struct step){!may_write_x18(instruction), instruction >> 16 != 0 /* udf */, 0};
    if (matches(instruction, 0x7c000000, 0x14000000)) /* b, bl */
        return (struct step){true, instruction >> 31, signed_field(instruction, 0, 26)};
    if (matches(instruction, 0xff000000, 0x54000000) ||
        matches(instruction, 0x7e000000, 0x34000000))
        return (struct step){true, true, signed_field(instruction, 5, 19)}; /* b.cond, cbz */
    if (matches(instruction, 0x7e000000, 0x36000000))                       /* tbz */
        return (struct step){true, true, signed_field(instruction, 5, 14)};
    if (matches(instruction, 0xffc00000, 0xd5000000) || instruction == 0xd4000001) /* mrs, svc */
        return (struct step){field(instruction, 0) != 18, true, 0};
    /* The rest have a target that is not known, or are a debugger's breakpoint over another. */
    bool returns =
        instruction == RETURN || matches(instruction, 0xfffffbff, 0xd65f0bff); /* retaa */
    return (struct step){returns, false, 0};
}

/* The proof gives up beyond these. They suit the string and mathematical functions. */
#define MOST_RUNS 192
#define MOST_STEPS 1536

/* Instructions that follow each other. Until it has been read, one ends where it starts. */
struct run {
    const uint32_t *start;
    const uint32_t *end;
};

static bool is_in_a_run(const struct run *runs, size_t count, const uint32_t *at)
{
    for (const struct run *run = runs + count; run-- > runs;) {
        if (at == run->start || (at > run->start && at < run->end))
            return true;
    }
    return false;
}

bool sf_arch_spares_shadow_pointer(uintptr_t function, uintptr_t code, size_t size)
{
    struct run runs[MOST_RUNS];
    runs[0] = (struct run){(const uint32_t *)function, (const uint32_t *)function};
    size_t count = 1;
    size_t steps = 0;
    for (struct run *run = runs; run < runs + count; run++) {
        if (is_in_a_run(runs, (size_t)(run - runs), run->start))
            continue;
        for (struct step step = {.goes_on = true}; step.goes_on;) {
            const uint32_t *at = run->end++;
            if ((uintptr_t)at - code >= size || ++steps > MOST_STEPS)
                return false;
            // NOLINTNEXTLINE(*.CallAndMessage): the analyser loses track of the runs.
            step = step_of(*at);
            if (!step.is_harmless || count == MOST_RUNS)
                return false;
            /* Most loops end within their own run. */
            if (step.branch && !is_in_a_run(run, 1, at + step.branch))
                runs[count++] = (struct run){at + step.branch, at + step.branch};
        }
    }
    return true;
}

bool sf_arch_returns_at_once(const void *code)
{
    /* A load and the return, perhaps after a landing pad. */
    const uint32_t *instructions = code;
    return instructions[1] == RETURN || instructions[2] == RETURN;
}

uintptr_t sf_arch_after_jump(uintptr_t function)
{
    const uint32_t *at = (const uint32_t *)function;
    at += *at == LANDING_PAD;
    bool jumps = matches(*at, 0xfc000000, 0x14000000); /* b */
    return jumps ? (uintptr_t)(at + signed_field(*at, 0, 26)) : function;
}

const uintptr_t *sf_arch_slot_of_plt_entry(uintptr_t function)
{
    const uint32_t *at = (const uint32_t *)function;
    at += *at == LANDING_PAD;
    /* adrp x16, page; ldr x17, [x16, #offset] */
    if (!matches(at[0], 0x9f00001f, 0x90000010) || !matches(at[1], 0xffc003ff, 0xf9400211))
        return NULL;
    intptr_t pages = signed_field(at[0], 5, 19) * 4 + (at[0] >> 29 & 3);
    uintptr_t page = sf_round_down((uintptr_t)at, 4096) + (uintptr_t)pages * 4096;
    return (const uintptr_t *)page + (at[1] >> 10 & 0xfff);
}
