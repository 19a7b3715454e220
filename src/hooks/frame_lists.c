#include "hooks/frame_lists.h"

#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "hooks/caller.h"
#include "hooks/libc.h"
#include "hooks/task.h"

enum {
    MOST_BYTES_EACH_CALL = 4096, /* of one object's thread-local variables */
    MOST_BYTES_OF_CALLER = 1 << 20,
    PYTHON_STATE_BYTES = 96, /* the start of a PyThreadState, which has the head */
    TYPE_NAME_BYTES = 64,
    MOST_FRAMES = 1024,
};

/* Asio's call_stack<Key, Value>::context. */
struct sf_asio_frame {
    const void *key;   /* a scheduler or a strand */
    const void *value; /* for a scheduler another local, and for a strand the frame itself */
    struct sf_asio_frame *next;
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
    uintptr_t distance = (uintptr_t)&sf_handlers_running < base ? -offset : offset;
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

SF_HOOK(int, pthread_setspecific, unsigned key, const void *value)
{
    int result = SF_LIBC(pthread_setspecific)(key, value);
    unsigned bound = atomic_load_explicit(&key_bound, memory_order_relaxed);
    while (result == 0 && key >= bound && sf_hooked_task() &&
           !atomic_compare_exchange_weak(&key_bound, &bound, key + 1))
        continue;
    return result;
}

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

/* The kernel reads the word, and is asked to wake and move no waiters. */
static bool is_readable(uintptr_t address)
{
    address = sf_round_down(address, sizeof(uint32_t));
    return syscall(SYS_futex, address, FUTEX_CMP_REQUEUE_PRIVATE, 0, NULL, address, 0) == 0 ||
           errno == EAGAIN;
}

/* Returns 0 if there is no word at that address. */
READS_ANYTHING static uintptr_t word_at(uintptr_t address)
{
    return address % sizeof address == 0 && is_readable(address) ? *(uintptr_t *)address : 0;
}

/* A virtual table has its type_info just before it, and that has the name in its second word. */
READS_ANYTHING static bool is_table_of_scheduler(uintptr_t table)
{
    uintptr_t type = word_at(table - sizeof table);
    uintptr_t name = type ? word_at(type + sizeof type) : 0;
    if (!name || !is_readable(name) || !is_readable(name + TYPE_NAME_BYTES - 1))
        return false;
    char copy[TYPE_NAME_BYTES + 1] = "";
    for (int i = 0; i < TYPE_NAME_BYTES; i++)
        copy[i] = ((const volatile char *)name)[i];
    return strstr(copy, "4asio") && strstr(copy, "6detail9schedulerE");
}

static bool is_scheduler(const void *object)
{
    static SF_THREAD_LOCAL uintptr_t known_table;
    uintptr_t table = word_at((uintptr_t)object);
    if (table && table != known_table && is_table_of_scheduler(table))
        known_table = table;
    return table && table == known_table;
}

static bool is_local_frame(const struct sf_hook_stacks *stacks, uintptr_t address)
{
    return is_local(stacks, address) &&
           is_local(stacks, address + offsetof(struct sf_asio_frame, next));
}

/* Adds the list that begins at `address`, if it is one of Asio's and that is in the task's stack.
 */
READS_ANYTHING static void add_list(struct sf_asio_frames *frames,
                                    const struct sf_hook_stacks *stacks, uintptr_t head,
                                    uintptr_t address)
{
    struct sf_asio_frame *first = (struct sf_asio_frame *)address;
    if (!is_local_frame(stacks, address) || !first->key ||
        !is_local(stacks, (uintptr_t)first->value) || frames->count == SF_COUNT_OF(frames->of))
        return;
    for (unsigned i = 0; i < frames->count; i++) {
        if (frames->of[i].first == first)
            return;
    }
    bool is_strand = first->value == first;
    if (is_strand ? is_local(stacks, (uintptr_t)first->key) : !is_scheduler(first->key))
        return;
    frames->has_loop |= !is_strand;
    struct sf_asio_frame *last = first;
    for (int i = 0; i < MOST_FRAMES && is_local_frame(stacks, (uintptr_t)last->next); i++)
        last = last->next;
    frames->of[frames->count++] = (struct sf_asio_part){head, first, last};
}

READS_ANYTHING static void search_block(struct sf_asio_frames *frames,
                                        const struct sf_hook_stacks *stacks, uintptr_t start,
                                        size_t size)
{
    const uintptr_t *end = (uintptr_t *)sf_round_down(start + size, sizeof *end);
    for (const uintptr_t *word = (uintptr_t *)sf_round_up(start, sizeof *word); word < end;
         word++) {
        if (*word && is_local(stacks, *word))
            add_list(frames, stacks, (uintptr_t)word, *word);
    }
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

static void search_caller(struct sf_asio_frames *frames, const struct sf_hook_stacks *stacks)
{
    struct sf_object caller = sf_calling_object();
    const Elf64_Phdr *segment = caller.map ? variables_of(caller) : NULL;
    void *block = NULL;
    if (segment && dlinfo(caller.map, RTLD_DI_TLS_DATA, (void *)&block) == 0 && block)
        search_block(frames, stacks, (uintptr_t)block,
                     sf_clamp(segment->p_memsz, 0, MOST_BYTES_OF_CALLER));
}

/* Returns the frame that was first until now. */
static struct sf_asio_frame *replace_head(uintptr_t head, struct sf_asio_frame *first)
{
    struct sf_asio_frame *old;
    if (head < PTHREAD_KEYS_MAX) {
        old = pthread_getspecific((pthread_key_t)head);
        SF_LIBC(pthread_setspecific)((pthread_key_t)head, first);
    } else {
        old = *(struct sf_asio_frame **)head;
        *(struct sf_asio_frame **)head = first;
    }
    return old;
}

void sf_asio_unlink(struct sf_asio_frames *frames, bool is_loop)
{
    struct sf_hook_stacks stacks;
    sfiber_hook_stacks_(&stacks);
    frames->count = 0;
    frames->has_loop = false;
    uintptr_t base = (uintptr_t)__builtin_thread_pointer();
    for (unsigned i = 0; i < block_count; i++)
        search_block(frames, &stacks, base + blocks[i].offset, blocks[i].size);
    for (unsigned key = atomic_load_explicit(&key_bound, memory_order_relaxed); key-- > 0;)
        add_list(frames, &stacks, key, (uintptr_t)pthread_getspecific(key));
    if (is_loop)
        search_caller(frames, &stacks);
    /* A strand is known only by its shape, and runs only inside a loop. */
    if (!frames->has_loop)
        frames->count = 0;
    for (unsigned i = 0; i < frames->count; i++)
        replace_head(frames->of[i].head, frames->of[i].last->next);
}

void sf_asio_relink(const struct sf_asio_frames *frames)
{
    for (unsigned i = 0; i < frames->count; i++)
        frames->of[i].last->next = replace_head(frames->of[i].head, frames->of[i].first);
}

READS_ANYTHING const void *sf_python_state_in_use(void)
{
    const uintptr_t *state = PyGILState_GetThisThreadState ? PyGILState_GetThisThreadState() : NULL;
    if (!state)
        return NULL;
    struct sf_hook_stacks stacks;
    sfiber_hook_stacks_(&stacks);
    for (size_t i = 0; i < PYTHON_STATE_BYTES / sizeof *state; i++) {
        if (is_local(&stacks, state[i]))
            return state;
    }
    return NULL;
}
