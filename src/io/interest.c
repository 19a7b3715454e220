#include "io/interest.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "io/classify.h"
#include "io/kernel.h"
#include "sched/attachment.h"

/* After one of these a read can fall short with more to tell: the end, an error, or the bytes
 * behind urgent data. No further edge would announce them. */
#define IRREGULAR_EVENTS (POLLRDHUP | POLLHUP | POLLERR | POLLPRI)

/* So many needless events cost about as much as leaving the poller and joining it again. */
#define UNHEARD_MAX 4

#define EACH_INTEREST(interest, descriptor)                                                        \
    for (struct sf_interest * (interest) = &(descriptor)->interest; (interest);                    \
         (interest) = (interest)->next)

static bool has_waiters(const struct sf_interest *interest)
{
    return interest->reader || (interest->poller && !sf_list_empty(&interest->watches));
}

SF_INLINE void wake_reader(struct sf_interest *interest)
{
    struct sf_wait *reader = interest->reader;
    interest->reader = NULL;
    interest->drained_by = NULL;
    if (reader && sf_claim_sole(reader))
        sf_wake(reader, 0);
}

static void fire_as_closed(struct sf_watch *watch)
{
    sf_list_remove(&watch->node);
    watch->closed = true;
    sf_watch_fire(watch);
}

static void note_watched(struct sf_descriptor *descriptor)
{
    sf_order_release(&descriptor->watched);
    atomic_store_explicit(&descriptor->watched,
                          descriptor->interest.poller || descriptor->interest.next,
                          memory_order_release);
}

/* Ends an interest that has no waiters. */
static void drop_interest(struct sf_descriptor *descriptor, struct sf_interest *interest, int fd)
{
    /* Closing would not do this while a duplicate is open, here or in a child process. */
    if (interest->in_poller)
        sf_poller_remove(interest->poller, fd);
    struct sf_interest *before = &descriptor->interest;
    if (interest == before) {
        *interest = (struct sf_interest){.next = interest->next};
    } else {
        while (before->next != interest)
            before = before->next;
        before->next = interest->next;
        free(interest);
    }
    note_watched(descriptor);
}

static void drop_idle_interests(struct sf_descriptor *descriptor, int fd)
{
    for (struct sf_interest *interest = &descriptor->interest, *next; interest; interest = next) {
        next = interest->next;
        if (interest->poller && !has_waiters(interest))
            drop_interest(descriptor, interest, fd);
    }
}

/* An event may be meant for an earlier owner of the number, whose duplicate lives on. That does no
 * harm: all an event does is make tasks look for themselves. */
SF_INLINE void handle_event(struct sf_descriptor *descriptor, struct sf_poller_event event)
{
    struct sf_interest *interest = sf_interest_find(descriptor);
    if (!interest)
        return;
    if (!has_waiters(interest) && ++interest->unheard >= UNHEARD_MAX) {
        drop_interest(descriptor, interest, event.fd);
        return;
    }
    if (event.events & IRREGULAR_EVENTS)
        interest->short_read_drains = false;
    if (event.events & POLLRDHUP)
        interest->saw_shutdown = true;
    if (event.events & (POLLIN | IRREGULAR_EVENTS))
        wake_reader(interest);
    SF_LIST_EACH (node, &interest->watches) {
        struct sf_watch *watch = SF_CONTAINER_OF(node, struct sf_watch, node);
        if (watch->events & event.events)
            sf_watch_fire(watch);
    }
}

static void handle_events(const struct sf_poller_event *events, int count)
{
    /* The kernel's work has pushed the entries out of the cache. This way the misses overlap. */
    for (int i = 0; i < count; i++)
        __builtin_prefetch(sf_descriptor_at(events[i].fd), 1);
    for (int i = 0; i < count; i++) {
        struct sf_descriptor *descriptor = sf_descriptor_at(events[i].fd);
        sf_descriptor_lock(descriptor);
        handle_event(descriptor, events[i]);
        sf_descriptor_unlock(descriptor);
    }
}

static int attach_interests(sfiber_runtime *runtime, void **state)
{
    *state = runtime;
    return 0;
}

static void detach_interests(void *runtime)
{
    for (int fd = 0, end = sf_descriptor_bound(); fd < end; fd++) {
        struct sf_descriptor *descriptor = sf_descriptor_at(fd);
        /* Acquires another thread's last use of our pollers, which are closed next. */
        bool watched = atomic_load_explicit(&descriptor->watched, memory_order_acquire);
        sf_order_acquire(&descriptor->watched);
        if (!watched)
            continue;
        sf_descriptor_lock(descriptor);
        for (struct sf_interest *each = &descriptor->interest, *next; each; each = next) {
            next = each->next;
            if (each->runtime == runtime) {
                each->in_poller = false;
                drop_interest(descriptor, each, fd);
            }
        }
        sf_descriptor_unlock(descriptor);
    }
}

static const struct sf_attachment_type interests_type = {.create = attach_interests,
                                                         .destroy = detach_interests};

int sf_interest_get(const struct sf_handle *handle, struct sf_interest **out)
{
    struct sf_descriptor *descriptor = handle->descriptor;
    struct sf_interest *interest = sf_interest_find(descriptor);
    if (!interest) {
        void *runtime;
        int err = sf_attachment_get(&interests_type, &runtime);
        if (err)
            return err;
        drop_idle_interests(descriptor, handle->fd);
        struct sf_interest *first = &descriptor->interest;
        interest = first->poller ? malloc(sizeof *interest) : first;
        if (!interest)
            return -ENOMEM;
        *interest = (struct sf_interest){
            .poller = &sf_this_worker->poller, .next = first->next, .runtime = runtime};
        sf_list_init(&interest->watches);
        if (interest != first)
            first->next = interest;
        note_watched(descriptor);
    }
    interest->unheard = 0;
    *out = interest;
    return 0;
}

/* The number was closed behind our back and reused. A watch that was never verified may be the new
 * owner's, so it is only told to look again. */
static void evict_earlier_owner(struct sf_interest *interest)
{
    for (struct sf_list *node = interest->watches.next, *next; node != &interest->watches;
         node = next) {
        next = node->next;
        struct sf_watch *watch = SF_CONTAINER_OF(node, struct sf_watch, node);
        if (watch->verified)
            fire_as_closed(watch);
        else
            sf_watch_fire(watch);
    }
    wake_reader(interest);
}

int sf_interest_verify(struct sf_interest *interest, const struct sf_handle *handle, short events)
{
    /* A poller that was looking at the file would keep it open after the close had returned. */
    if (handle->descriptor->in_close)
        return -EPERM;

    /* Adding a file uses up such an event too, so whatever may have one is classified first. */
    int fd = handle->fd;
    bool ordinary = interest->in_poller && (events & (POLLIN | POLLOUT));
    enum sf_edges edges = ordinary ? SF_EDGES_UNKNOWN : sf_classify(fd);
    int err =
        edges == SF_EDGES_CONSUME ? -EPERM : sf_poller_add(interest->poller, fd, handle_events);
    /* The kernel limits how epoll sets nest, so one that is refused is asked at intervals. */
    if (err == -EINVAL || err == -ELOOP)
        err = -EPERM;
    if (err == -EEXIST && interest->classified)
        return 0;

    if (err == -EEXIST) {
        /* Adding it afresh repeats any irregular event that has been forgotten. */
        sf_poller_remove(interest->poller, fd);
        err = sf_poller_add(interest->poller, fd, handle_events);
    } else if (interest->in_poller && (!err || err == -EPERM || err == -EBADF)) {
        evict_earlier_owner(interest);
    }
    if (!err && edges == SF_EDGES_UNKNOWN)
        edges = sf_classify(fd);
    if (!err && edges == SF_EDGES_CONSUME) {
        sf_poller_remove(interest->poller, fd);
        err = -EPERM;
    }
    interest->in_poller = interest->classified = !err;
    interest->short_read_drains = !err && edges == SF_EDGES_DRAIN;
    interest->heeds_low_water = !err && (edges == SF_EDGES_DRAIN || edges == SF_EDGES_BATCH);
    interest->saw_shutdown = false;
    interest->drained_by = NULL;
    return err;
}

void sf_interest_verify_all(const struct sf_handle *handle)
{
    EACH_INTEREST(interest, handle->descriptor)
    if (interest->in_poller && has_waiters(interest))
        sf_interest_verify(interest, handle, POLLIN);
}

bool sf_interest_may_miss_input(struct sf_interest *interest, int fd)
{
    if (!interest->heeds_low_water || sf_socket_option(fd, SO_RCVLOWAT) <= 1)
        return false;
    interest->short_read_drains = false;
    return true;
}

void sf_interest_distrust(struct sf_descriptor *descriptor)
{
    EACH_INTEREST(interest, descriptor)
    {
        interest->short_read_drains = interest->classified = false;
        wake_reader(interest);
    }
}

void sf_interest_rouse_all(struct sf_descriptor *descriptor)
{
    sf_interest_distrust(descriptor);
    EACH_INTEREST(interest, descriptor)
    if (interest->poller)
        SF_LIST_EACH (node, &interest->watches)
            sf_watch_fire(SF_CONTAINER_OF(node, struct sf_watch, node));
}

void sf_interest_evict_all(struct sf_descriptor *descriptor, int fd, struct sf_list *evicted)
{
    sf_interest_distrust(descriptor);
    EACH_INTEREST(interest, descriptor)
    if (interest->poller)
        sf_watches_evict(&interest->watches, evicted);
    drop_idle_interests(descriptor, fd);
}

void sf_watches_evict(struct sf_list *watches, struct sf_list *evicted)
{
    while (!sf_list_empty(watches)) {
        struct sf_watch *watch = SF_CONTAINER_OF(watches->next, struct sf_watch, node);
        sf_list_remove(&watch->node);
        sf_list_push_back(evicted, &watch->node);
        watch->closed = true;
    }
}

void sf_watches_fire_evicted(struct sf_list *evicted)
{
    while (!sf_list_empty(evicted))
        fire_as_closed(SF_CONTAINER_OF(evicted->next, struct sf_watch, node));
}
