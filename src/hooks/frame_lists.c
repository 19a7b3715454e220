#include "hooks/frame_lists.h"

#include <dlfcn.h>
#include <pthread.h>
#include <string.h>
#include <sys/auxv.h>

#include "hooks/caller.h"
#include "hooks/libc.h"
#include "hooks/task.h"

enum {
    MOST_BYTES_EACH_CALL = 4096, /* of one object's thread-local variables */
    MOST_BYTES_OF_CALLER = 1 << 20,
    PYTHON_STATE_BYTES = 96, /* the start of a PyThreadState, which has the head */
    WORDS_BEFORE_LINK = 4,   /* a frame's link to the next is among its first so many words */
    MOST_FRAMES = 64,
};

/* It reads words that are not its own, whatever they are. */
#define READS_ANYTHING __attribute__((no_sanitize("address")))

SF_OPTIONAL void *PyGILState_GetThisThreadState(void);
SF_OPTIONAL void *__asan_get_current_fake_stack(void);
SF_OPTIONAL void *__asan_addr_is_in_fake_stack(void *stack, void *address, void **low, void **high);

/* The variables of an object that was loaded at start-up are at the same place in every thread. */
static struct {
    uintptr_t offset; /* from the thread pointer */
    size_t size;
} blocks[64];
static unsigned block_count;

/* No task has set a key from this number up. */
static atomic_uint key_bound;

/* For each list, where it began when a task that is still parked made its call. 0 marks a gap. */
static SF_THREAD_LOCAL struct sf_list_head published[16];

static const Elf64_Phdr *find_variables(const Elf64_Phdr *segments, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (segments[i].p_type == PT_TLS)
            return &segments[i];
    }
    return NULL;
}

/*
 * Blocks of the start-up lie in a row on one side of the thread pointer, and `*reach` is how far
 * they can have come. One that is elsewhere belongs to an object that a constructor has opened.
 */
static int note_block(struct dl_phdr_info *object, size_t unused, void *reach)
{
    (void)unused;
    const Elf64_Phdr *segment = find_variables(object->dlpi_phdr, object->dlpi_phnum);
    if (!segment || !object->dlpi_tls_data)
        return 0;
    uintptr_t base = (uintptr_t)__builtin_thread_pointer();
    uintptr_t offset = (uintptr_t)object->dlpi_tls_data - base;
    uintptr_t distance = (uintptr_t)published < base ? -offset : offset;
    *(size_t *)reach += segment->p_memsz + segment->p_align;
    if (distance > *(size_t *)reach || block_count == SF_COUNT_OF(blocks))
        return 1;
    bool is_ours = strncmp(basename(object->dlpi_name), "libsfiber", strlen("libsfiber")) == 0;
    if (segment->p_memsz <= MOST_BYTES_EACH_CALL && !is_ours) {
        blocks[block_count].offset = offset;
        blocks[block_count++].size = segment->p_memsz;
    }
    return 0;
}

__attribute__((constructor)) static void find_blocks(void)
{
    /* On AArch64 two words come before the first. */
    dl_iterate_phdr(note_block, &(size_t){2 * sizeof(void *)});
}

static void note_key(unsigned key)
{
    unsigned bound = atomic_load_explicit(&key_bound, memory_order_relaxed);
    while (key >= bound && sf_hooked_task() &&
           !atomic_compare_exchange_weak(&key_bound, &bound, key + 1))
        continue;
}

#define HOOK_KEY(name)                                                                             \
    SF_HOOK(int, name, unsigned key, const void *value)                                            \
    {                                                                                              \
        int result = SF_LIBC(name)(key, value);                                                    \
        if (result == 0)                                                                           \
            note_key(key);                                                                         \
        return result;                                                                             \
    }
HOOK_KEY(pthread_setspecific)
HOOK_KEY(tss_set)

/* Whether a whole word at `address` is among the calling task's locals. */
SF_INLINE bool is_local(const struct sf_hook_stacks *stacks, uintptr_t address)
{
    if (address - stacks->of[0].low < stacks->of[0].size ||
        address - stacks->of[1].low < stacks->of[1].size)
        return address % sizeof address == 0;
    /* AddressSanitizer keeps them elsewhere. */
    return sf_unlikely(__asan_addr_is_in_fake_stack) && address % sizeof address == 0 &&
           __asan_addr_is_in_fake_stack(__asan_get_current_fake_stack(), (void *)address, NULL,
                                        NULL);
}

static void add_head(struct sf_list_heads *heads, uintptr_t place, uintptr_t frame)
{
    for (unsigned i = 0; i < heads->count; i++) {
        if (heads->of[i].place == place)
            return;
    }
    if (heads->count < SF_COUNT_OF(heads->of))
        heads->of[heads->count++] = (struct sf_list_head){place, frame};
}

READS_ANYTHING static void search_block(struct sf_list_heads *heads,
                                        const struct sf_hook_stacks *stacks, uintptr_t start,
                                        size_t size)
{
    const uintptr_t *end = (uintptr_t *)sf_round_down(start + size, sizeof *end);
    for (const uintptr_t *word = (uintptr_t *)sf_round_up(start, sizeof *word); word < end;
         word++) {
        if (*word && is_local(stacks, *word))
            add_head(heads, (uintptr_t)word, *word);
    }
}

void sf_heads_find(struct sf_list_heads *heads)
{
    struct sf_hook_stacks stacks;
    sfiber_hook_stacks_(&stacks);
    uintptr_t base = (uintptr_t)__builtin_thread_pointer();
    for (unsigned i = 0; i < block_count; i++)
        search_block(heads, &stacks, base + blocks[i].offset, blocks[i].size);
    for (unsigned key = atomic_load_explicit(&key_bound, memory_order_relaxed); key-- > 0;) {
        uintptr_t value = (uintptr_t)pthread_getspecific(key);
        if (is_local(&stacks, value))
            add_head(heads, key, value);
    }
    /* Python's head is on the heap, where a search could not safely go by itself. */
    void *state = PyGILState_GetThisThreadState ? PyGILState_GetThisThreadState() : NULL;
    if (state)
        search_block(heads, &stacks, (uintptr_t)state, PYTHON_STATE_BYTES);
}

static const Elf64_Phdr *variables_of(struct sf_object object)
{
    if (!object.map->l_name[0])
        return find_variables((const void *)getauxval(AT_PHDR), getauxval(AT_PHNUM));
    if (memcmp(object.header->e_ident, ELFMAG, SELFMAG) != 0)
        return NULL;
    return find_variables((const void *)((const char *)object.header + object.header->e_phoff),
                          object.header->e_phnum);
}

void sf_heads_find_in_caller(struct sf_list_heads *heads)
{
    struct sf_object caller = sf_calling_object();
    const Elf64_Phdr *segment = caller.map ? variables_of(caller) : NULL;
    void *block = NULL;
    if (!segment || dlinfo(caller.map, RTLD_DI_TLS_DATA, (void *)&block) != 0 || !block)
        return;
    struct sf_hook_stacks stacks;
    sfiber_hook_stacks_(&stacks);
    search_block(heads, &stacks, (uintptr_t)block,
                 sf_clamp(segment->p_memsz, 0, MOST_BYTES_OF_CALLER));
}

/* Follows the pointers from one of the calling task's frames to others, in search of `goal`. */
READS_ANYTHING static SF_NOINLINE bool leads_to(uintptr_t first, uintptr_t goal)
{
    struct sf_hook_stacks stacks;
    sfiber_hook_stacks_(&stacks);
    uintptr_t frames[MOST_FRAMES] = {first};
    unsigned count = 1;
    for (unsigned i = 0; i < count; i++) {
        const uintptr_t *words = (uintptr_t *)frames[i];
        for (int at = 0; at < WORDS_BEFORE_LINK && is_local(&stacks, (uintptr_t)&words[at]); at++) {
            if (words[at] == goal)
                return true;
            unsigned seen = 0;
            while (seen < count && frames[seen] != words[at])
                seen++;
            if (seen == count && count < MOST_FRAMES && is_local(&stacks, words[at]))
                frames[count++] = words[at];
        }
    }
    return false;
}

/* The entry for `place`; failing that a gap; failing that NULL. */
static struct sf_list_head *entry_for(uintptr_t place)
{
    struct sf_list_head *gap = NULL;
    for (struct sf_list_head *entry = published; entry < published + SF_COUNT_OF(published);
         entry++) {
        if (!entry->frame)
            gap = entry;
        else if (entry->place == place)
            return entry;
    }
    return gap;
}

bool sf_heads_lead_to_parked_task(const struct sf_list_heads *heads)
{
    for (unsigned i = 0; i < heads->count; i++) {
        const struct sf_list_head *parked = entry_for(heads->of[i].place);
        if (parked && parked->frame && leads_to(heads->of[i].frame, parked->frame))
            return true;
    }
    return false;
}

void sf_heads_publish(const struct sf_list_heads *heads)
{
    for (unsigned i = 0; i < heads->count; i++) {
        struct sf_list_head *entry = entry_for(heads->of[i].place);
        if (entry)
            *entry = heads->of[i];
    }
}

void sf_heads_withdraw(const struct sf_list_heads *heads)
{
    for (unsigned i = 0; i < heads->count; i++) {
        struct sf_list_head *entry = entry_for(heads->of[i].place);
        if (entry && entry->frame == heads->of[i].frame)
            entry->frame = 0;
    }
}
