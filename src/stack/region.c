#include "stack/region.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <time.h>

#include "base/fatal.h"
#include "stack/guards.h"
#include "stack/pages.h"
#include "stack/secret.h"

/*
 * A region's page tables stay until its last stack goes, so regions are not huge. They start small
 * and double, so that a program with few fibers reserves little.
 */
#define REGION_BYTES_MOST ((size_t)256 * 1024 * 1024)
#define REGION_SLOTS_LEAST 16
#define REGION_SLOTS_MOST 4096

struct sf_stack_bin {
    struct sf_list in_bins;
    struct sf_list with_room; /* Its regions that have a free slot. */
    enum sf_stack_kind kind;
    size_t size;
    size_t slot_count; /* In all its regions. */
};

struct sf_list sf_regions = SF_LIST_INIT(sf_regions);
static struct sf_list bins = SF_LIST_INIT(bins);
static size_t slots_without_light_guards[SF_STACK_KINDS];
static size_t locked_slots_closed[SF_STACK_KINDS]; /* So far, by guard_with_mappings(). */
static pthread_mutex_t regions_lock = PTHREAD_MUTEX_INITIALIZER;

void sf_regions_lock(void)
{
    pthread_mutex_lock(&regions_lock);
}

bool sf_regions_lock_soon(void)
{
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += 2;
    return pthread_mutex_timedlock(&regions_lock, &deadline) == 0;
}

void sf_regions_unlock(void)
{
    pthread_mutex_unlock(&regions_lock);
}

static struct sf_stack_bin *find_or_add_bin(enum sf_stack_kind kind, size_t size)
{
    SF_LIST_EACH (node, &bins) {
        struct sf_stack_bin *bin = SF_CONTAINER_OF(node, struct sf_stack_bin, in_bins);
        if (bin->kind == kind && bin->size == size)
            return bin;
    }
    struct sf_stack_bin *bin = malloc(sizeof(*bin));
    if (!bin)
        return NULL;
    *bin = (struct sf_stack_bin){.kind = kind, .size = size};
    sf_list_init(&bin->with_room);
    sf_list_push_front(&bins, &bin->in_bins);
    return bin;
}

static void drop_bin_if_empty(struct sf_stack_bin *bin)
{
    if (bin->slot_count == 0) {
        sf_list_remove(&bin->in_bins);
        free(bin);
    }
}

static size_t mapping_size(const struct sf_region *region)
{
    return sf_slot_low(region, region->slot_count) - region->start;
}

/* Makes all of a new region accessible, if it is to have light guards. */
static bool open_for_light_guards(const struct sf_region *region)
{
    enum sf_stack_kind kind = region->kind;
    /* After mlockall(MCL_FUTURE) the discard fails; opening would bring in every page. */
    return sf_guards_should_be_light(slots_without_light_guards[kind],
                                     region->guard + region->size) &&
           sf_pages_change(kind, region->start, region->guard, SF_PAGES_DISCARD) &&
           sf_pages_change(kind, region->start, mapping_size(region), SF_PAGES_OPEN);
}

static struct sf_region *add_region(struct sf_stack_bin *bin)
{
    size_t guard = sf_guard_size(bin->kind, bin->size);
    size_t most = sf_clamp(REGION_BYTES_MOST / (guard + bin->size), 1, REGION_SLOTS_MOST);
    size_t count = sf_clamp(sf_clamp(bin->slot_count, REGION_SLOTS_LEAST, SIZE_MAX), 1, most);
    struct sf_region *region = calloc(1, sizeof(*region) + (count + 1) * sizeof(struct sf_slot));
    if (!region)
        return NULL;
    region->bin = bin;
    region->kind = bin->kind;
    region->size = bin->size;
    region->guard = guard;
    region->slot_count = count;
    region->start = sf_pages_map(bin->kind, mapping_size(region));
    if (!region->start && count > 1) {
        /* Near a limit on address space, one stack may still fit. */
        region->slot_count = count = 1;
        region->start = sf_pages_map(bin->kind, mapping_size(region));
    }
    if (!region->start) {
        free(region);
        return NULL;
    }
    bool light = region->light = open_for_light_guards(region);
    for (size_t i = 0; i <= count; i++)
        region->slots[i] = (struct sf_slot){
            .free = (uint16_t)(count - 1 - i), .opened = light, .guard_below = !light};
    slots_without_light_guards[bin->kind] += light ? 0 : count;
    region->free_count = count;
    bin->slot_count += count;
    sf_list_push_back(&sf_regions, &region->in_all);
    sf_list_push_back(&bin->with_room, &region->in_bin);
    return region;
}

/* Unmapping can fail at the limit on mappings. The region then stays for later use. */
static bool drop_region_if_empty(struct sf_region *region)
{
    if (region->free_count < region->slot_count ||
        !sf_pages_change(region->kind, region->start, mapping_size(region), SF_PAGES_UNMAP))
        return false;
    region->bin->slot_count -= region->slot_count;
    slots_without_light_guards[region->kind] -= region->light ? 0 : region->slot_count;
    sf_list_remove(&region->in_all);
    sf_list_remove(&region->in_bin);
    free(region);
    return true;
}

static bool make_guard_below(struct sf_region *region, size_t index, enum sf_page_change how)
{
    struct sf_slot *slot = &region->slots[index];
    uintptr_t start = sf_slot_low(region, index) - region->guard;
    if (!slot->guard_below)
        slot->guard_below = sf_pages_change(region->kind, start, region->guard, how);
    return slot->guard_below;
}

static bool make_guards(struct sf_region *region, size_t index, enum sf_page_change how)
{
    return make_guard_below(region, index, how) && make_guard_below(region, index + 1, how);
}

/* For a slot of a light region that has been locked since, where the kernel installs no guard. */
static bool guard_with_mappings(struct sf_region *region, size_t index)
{
    if (!make_guards(region, index, SF_PAGES_CLOSE))
        return false;
    locked_slots_closed[region->kind]++;
    /* Closing the stack too makes the kernel fill it as it opens. */
    if (sf_pages_change(region->kind, sf_slot_low(region, index), region->size, SF_PAGES_CLOSE))
        region->slots[index].opened = false;
    return true;
}

/* Widens a range to the light regions that touch it, which the kernel keeps in one mapping. */
static void take_in_neighbours(uintptr_t *start, size_t *size)
{
    for (size_t before = 0; before != *size;) {
        before = *size;
        SF_LIST_EACH (node, &sf_regions) {
            const struct sf_region *other = SF_CONTAINER_OF(node, struct sf_region, in_all);
            bool is_below = other->start + mapping_size(other) == *start;
            if (other->light && (is_below || other->start == *start + *size)) {
                *start = is_below ? other->start : *start;
                *size += mapping_size(other);
            }
        }
    }
}

/*
 * Installs all the guards of a locked region, which is unlocked meanwhile. To unlock only a part of
 * a mapping would take another. The first lock shows that the process still has that right.
 */
static void guard_locked_region(struct sf_region *region)
{
    uintptr_t start = region->start;
    size_t size = mapping_size(region);
    take_in_neighbours(&start, &size);
    if (!sf_pages_change(region->kind, start, size, SF_PAGES_LOCK))
        return;
    bool going = sf_pages_change(region->kind, start, size, SF_PAGES_UNLOCK);
    for (size_t i = 0; going && i <= region->slot_count; i++)
        going = make_guard_below(region, i, SF_PAGES_GUARD);
    if (!sf_pages_change(region->kind, start, size, SF_PAGES_LOCK))
        sf_report("stacks that were locked in memory could not be locked again");
}

/* A slot that was promised must not depend on mappings, of which there may be too few for all. */
static bool guard_promised_slot(struct sf_region *region, size_t index)
{
    if (make_guards(region, index, SF_PAGES_GUARD))
        return true;
    if (errno != EINVAL)
        return false; /* It is not locked. */
    if (locked_slots_closed[region->kind] < SF_STACKS_BEFORE_LIGHT_GUARDS &&
        guard_with_mappings(region, index))
        return true;
    guard_locked_region(region);
    return make_guards(region, index, SF_PAGES_GUARD);
}

static bool prepare_slot(struct sf_region *region, size_t index, bool promised)
{
    struct sf_slot *slot = &region->slots[index];
    uintptr_t low = sf_slot_low(region, index);
    bool guarded =
        promised ? guard_promised_slot(region, index) : make_guards(region, index, SF_PAGES_GUARD);
    if (!guarded && !guard_with_mappings(region, index))
        return false;
    if (!slot->opened)
        slot->opened = sf_pages_change(region->kind, low, region->size, SF_PAGES_OPEN);
    return slot->opened;
}

static bool is_prepared(const struct sf_region *region, size_t index)
{
    const struct sf_slot *slot = &region->slots[index];
    return slot->opened && slot[0].guard_below && slot[1].guard_below;
}

/* A place in the list of free slots. Random for a shadow stack, which nothing may give away. */
static size_t choose_free(const struct sf_region *region)
{
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a region leaves its lists before it is freed.
    return region->kind == SF_SHADOW ? sf_random() % region->free_count : region->free_count - 1;
}

static void hand_out(struct sf_region *region, size_t choice, struct sf_stack *stack, bool used)
{
    size_t index = region->slots[choice].free;
    region->slots[choice].free = region->slots[--region->free_count].free;
    region->slots[index].used = used;
    if (region->free_count == 0)
        sf_list_remove(&region->in_bin);
    *stack = (struct sf_stack){sf_slot_low(region, index), region->size, region};
}

static bool take_any_slot(struct sf_stack_bin *bin, struct sf_stack *stack, bool used)
{
    struct sf_region *region = sf_list_empty(&bin->with_room)
                                   ? add_region(bin)
                                   : SF_CONTAINER_OF(bin->with_room.next, struct sf_region, in_bin);
    if (!region)
        return false;
    size_t choice = choose_free(region);
    size_t index = region->slots[choice].free;
    /* Light guards count against no limit, so a slot that is only reserved can do without. */
    if ((used || !region->slots[index].opened) && !prepare_slot(region, index, false)) {
        drop_region_if_empty(region);
        return false;
    }
    hand_out(region, choice, stack, used);
    return true;
}

/* At the limit on mappings, only a slot that was used before can be had. */
static bool take_prepared_slot(struct sf_stack_bin *bin, struct sf_stack *stack, bool used)
{
    SF_LIST_EACH (node, &bin->with_room) {
        struct sf_region *region = SF_CONTAINER_OF(node, struct sf_region, in_bin);
        size_t first = choose_free(region);
        for (size_t i = 0; i < region->free_count; i++) {
            size_t choice = (first + i) % region->free_count;
            if (is_prepared(region, region->slots[choice].free)) {
                hand_out(region, choice, stack, used);
                return true;
            }
        }
    }
    return false;
}

static int take_slot(struct sf_stack *stack, enum sf_stack_kind kind, size_t size, bool used)
{
    bool taken = false;
    sf_regions_lock();
    struct sf_stack_bin *bin = find_or_add_bin(kind, size);
    if (bin) {
        taken = take_any_slot(bin, stack, used) || take_prepared_slot(bin, stack, used);
        drop_bin_if_empty(bin);
    }
    sf_regions_unlock();
    return taken ? 0 : -ENOMEM;
}

int sf_stack_acquire(struct sf_stack *stack, enum sf_stack_kind kind, size_t size)
{
    return take_slot(stack, kind, size, true);
}

int sf_stack_reserve(struct sf_stack *stack, enum sf_stack_kind kind, size_t size)
{
    return take_slot(stack, kind, size, false);
}

static size_t index_of(const struct sf_stack *stack)
{
    const struct sf_region *region = stack->region;
    return (stack->low - region->start) / (region->guard + region->size);
}

int sf_stack_commit(const struct sf_stack *stack)
{
    size_t index = index_of(stack);
    sf_regions_lock();
    bool prepared = stack->region->slots[index].used = prepare_slot(stack->region, index, true);
    sf_regions_unlock();
    return prepared ? 0 : -ENOMEM;
}

void sf_stack_release(const struct sf_stack *stack, enum sf_stack_kind kind)
{
    struct sf_region *region = stack->region;
    struct sf_stack_bin *bin = region->bin;
    size_t index = index_of(stack);
    /* Outside the lock: the slot is still ours, and this is the slow part. */
    if (region->slots[index].used)
        sf_pages_change(kind, stack->low, region->size, SF_PAGES_DISCARD);

    sf_regions_lock();
    region->slots[index].used = false;
    region->slots[region->free_count++].free = (uint16_t)index;
    if (region->free_count == 1)
        sf_list_push_back(&bin->with_room, &region->in_bin);
    if (drop_region_if_empty(region))
        drop_bin_if_empty(bin);
    sf_regions_unlock();
}
