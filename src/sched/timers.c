#include "sched/timers.h"

struct position {
    unsigned level;
    unsigned slot;
};

static struct position position_of(const struct sf_timers *timers, sfiber_time deadline)
{
    uint64_t difference = (uint64_t)(deadline ^ timers->base);
    unsigned level = (unsigned)(63 - __builtin_clzll(difference | 1)) / SF_TIMER_DIGIT_BITS;
    uint64_t digits = (uint64_t)deadline >> (level * SF_TIMER_DIGIT_BITS);

    return (struct position){level, (unsigned)(digits % SF_TIMER_SLOTS)};
}

static bool find_first(const struct sf_timers *timers, struct position *first)
{
    for (unsigned level = 0; level < SF_TIMER_LEVELS; level++) {
        if (timers->used[level]) {
            *first = (struct position){level, (unsigned)__builtin_ctzll(timers->used[level])};
            return true;
        }
    }
    return false;
}

void sf_timer_arm(struct sf_timers *timers, struct sf_timer *timer, sfiber_time deadline)
{
    timer->deadline = deadline > timers->base ? deadline : timers->base;

    struct position at = position_of(timers, timer->deadline);
    struct sf_timer_slot *slot = &timers->slots[at.level][at.slot];
    uint64_t bit = UINT64_C(1) << at.slot;

    if (!(timers->used[at.level] & bit)) {
        timers->used[at.level] |= bit;
        sf_list_init(&slot->timers);
        slot->earliest = timer->deadline;
    } else if (timer->deadline < slot->earliest) {
        slot->earliest = timer->deadline;
    }
    sf_list_push_back(&slot->timers, &timer->link);
}

void sf_timer_disarm(struct sf_timers *timers, struct sf_timer *timer)
{
    if (!sf_timer_armed(timer))
        return;

    bool alone = timer->link.next == timer->link.prev;

    if (alone) {
        struct position at = position_of(timers, timer->deadline);

        timers->used[at.level] &= ~(UINT64_C(1) << at.slot);
    }
    sf_list_remove(&timer->link);
    timer->link.next = NULL;
}

sfiber_time sf_timers_next(const struct sf_timers *timers)
{
    struct position first;

    if (!find_first(timers, &first))
        return SFIBER_NEVER;
    return timers->slots[first.level][first.slot].earliest;
}

static void spread_downward(struct sf_timers *timers, struct position from)
{
    struct sf_timer_slot *slot = &timers->slots[from.level][from.slot];

    timers->used[from.level] &= ~(UINT64_C(1) << from.slot);
    timers->base = slot->earliest;
    for (struct sf_list *node = slot->timers.next; node != &slot->timers;) {
        struct sf_timer *timer = SF_CONTAINER_OF(node, struct sf_timer, link);

        node = node->next;
        sf_timer_arm(timers, timer, timer->deadline);
    }
}

void sf_timers_fire(struct sf_timers *timers, sfiber_time now)
{
    struct position first;

    while (find_first(timers, &first)) {
        struct sf_timer_slot *slot = &timers->slots[first.level][first.slot];

        if (slot->earliest > now)
            return;
        if (first.level > 0) {
            spread_downward(timers, first);
        } else {
            struct sf_timer *timer = SF_CONTAINER_OF(slot->timers.next, struct sf_timer, link);

            sf_timer_disarm(timers, timer);
            timer->fire(timer);
        }
    }
}
