#include "io/interest.h"

#include <errno.h>
#include <netinet/in.h>
#include <poll.h>
#include <stdlib.h>

#include "base/order.h"
#include "io/socket.h"
#include "io/watch.h"
#include "sched/attachment.h"
#include "sched/dispatch.h"

/* After one of these a read can fall short with more to tell: the end, an error, or the bytes
 * behind urgent data. No further edge would announce them. */
#define IRREGULAR_EVENTS (POLLRDHUP | POLLHUP | POLLERR | POLLPRI)

static void fire(struct sf_watch *watch)
{
    if (sf_claim(watch->wait, watch->sole))
        sf_wake(watch->wait, watch->index);
}

static void fire_as_closed(struct sf_watch *watch)
{
    sf_list_remove(&watch->node);
    watch->closed = true;
    fire(watch);
}

/* An event may be meant for an earlier owner of the number, whose duplicate lives on. That does no
 * harm: all an event does is make tasks look for themselves. */
static void handle_event(uint64_t token, unsigned events)
{
    struct sf_descriptor *descriptor = sf_descriptor_find((int)token);
    sf_descriptor_lock(descriptor);
    struct sf_interest *interest = sf_interest_find(descriptor);
    if (interest) {
        if (events & IRREGULAR_EVENTS)
            interest->short_read_drains = false;
        if (events & (POLLIN | IRREGULAR_EVENTS))
            interest->drained_by = NULL;
        SF_LIST_EACH (node, &interest->watches) {
            struct sf_watch *watch = SF_CONTAINER_OF(node, struct sf_watch, node);
            if (watch->events & events)
                fire(watch);
        }
    }
    sf_descriptor_unlock(descriptor);
}

static void set_interests(struct sf_descriptor *descriptor, struct sf_interest *first)
{
    descriptor->interests = first;
    sf_order_release(&descriptor->watched);
    atomic_store_explicit(&descriptor->watched, first != NULL, memory_order_release);
}

static void drop_those_of_runtime(struct sf_descriptor *descriptor, const void *runtime)
{
    struct sf_interest *kept = NULL;
    for (struct sf_interest *interest = descriptor->interests, *next; interest; interest = next) {
        next = interest->next;
        if (interest->runtime == runtime) {
            free(interest);
        } else {
            interest->next = kept;
            kept = interest;
        }
    }
    set_interests(descriptor, kept);
}

static int attach_interests(sfiber_runtime *runtime, void **state)
{
    *state = runtime;
    return 0;
}

static void detach_interests(void *runtime)
{
    for (int fd = 0, end = sf_descriptor_bound(); fd < end; fd++) {
        struct sf_descriptor *descriptor = sf_descriptor_find(fd);
        /* Acquires a closing thread's last use of our pollers, which are closed next. */
        bool watched = atomic_load_explicit(&descriptor->watched, memory_order_acquire);
        sf_order_acquire(&descriptor->watched);
        if (!watched)
            continue;
        sf_descriptor_lock(descriptor);
        drop_those_of_runtime(descriptor, runtime);
        sf_descriptor_unlock(descriptor);
    }
}

static const struct sf_attachment_type interests_type = {.create = attach_interests,
                                                         .destroy = detach_interests};

struct sf_interest *sf_interest_find(struct sf_descriptor *descriptor)
{
    struct sf_poller *poller = sf_poller_current();
    struct sf_interest *interest = descriptor->interests;
    while (interest && interest->poller != poller)
        interest = interest->next;
    return interest;
}

int sf_interest_get(struct sf_descriptor *descriptor, struct sf_interest **out)
{
    *out = sf_interest_find(descriptor);
    if (*out)
        return 0;
    void *runtime;
    int err = sf_attachment_get(&interests_type, &runtime);
    if (err)
        return err;
    struct sf_interest *interest = malloc(sizeof *interest);
    if (!interest)
        return -ENOMEM;
    *interest = (struct sf_interest){
        .next = descriptor->interests, .poller = sf_poller_current(), .runtime = runtime};
    sf_list_init(&interest->watches);
    set_interests(descriptor, interest);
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
            fire(watch);
    }
}

/* Datagrams come one at a time, and Unix streams stop wherever control data was sent. */
static bool is_tcp(int fd)
{
    return sf_socket_option(fd, SO_PROTOCOL) == IPPROTO_TCP &&
           sf_socket_option(fd, SO_TYPE) == SOCK_STREAM;
}

int sf_interest_verify(struct sf_interest *interest, int fd)
{
    int err = sf_poller_add(interest->poller, fd, (uint64_t)fd, handle_event);
    if (err == -EEXIST && interest->classified)
        return 0;

    if (err == -EEXIST) {
        /* Adding it afresh repeats any irregular event that has been forgotten. */
        sf_poller_remove(interest->poller, fd);
        err = sf_poller_add(interest->poller, fd, (uint64_t)fd, handle_event);
    } else if (interest->in_poller && (!err || err == -EPERM || err == -EBADF)) {
        evict_earlier_owner(interest);
    }
    interest->in_poller = interest->classified = !err;
    interest->short_read_drains = !err && is_tcp(fd);
    interest->drained_by = NULL;
    return err;
}

void sf_interest_note_read(struct sf_descriptor *descriptor, bool fell_short)
{
    struct sf_interest *interest = sf_interest_find(descriptor);
    if (interest)
        interest->drained_by =
            fell_short && interest->short_read_drains ? sfiber_task_self() : NULL;
}

void sf_interest_distrust(struct sf_descriptor *descriptor, bool reclassify)
{
    for (struct sf_interest *interest = descriptor->interests; interest;
         interest = interest->next) {
        interest->drained_by = NULL;
        interest->short_read_drains = false;
        if (reclassify)
            interest->classified = false;
    }
}

void sf_interest_evict_all(struct sf_descriptor *descriptor, int fd, struct sf_list *evicted)
{
    for (struct sf_interest *interest = descriptor->interests; interest;
         interest = interest->next) {
        /* Closing would not do this while a duplicate is open, here or in a child process. */
        if (interest->in_poller)
            sf_poller_remove(interest->poller, fd);
        while (!sf_list_empty(&interest->watches)) {
            struct sf_watch *watch = SF_CONTAINER_OF(interest->watches.next, struct sf_watch, node);
            sf_list_remove(&watch->node);
            sf_list_push_back(evicted, &watch->node);
            watch->closed = true;
        }
    }
    sf_interest_free_all(descriptor);
}

void sf_interest_fire_evicted(struct sf_list *evicted)
{
    while (!sf_list_empty(evicted))
        fire_as_closed(SF_CONTAINER_OF(evicted->next, struct sf_watch, node));
}

void sf_interest_rouse_all(struct sf_descriptor *descriptor)
{
    sf_interest_distrust(descriptor, true);
    for (struct sf_interest *interest = descriptor->interests; interest; interest = interest->next)
        SF_LIST_EACH (node, &interest->watches)
            fire(SF_CONTAINER_OF(node, struct sf_watch, node));
}

void sf_interest_free_all(struct sf_descriptor *descriptor)
{
    for (struct sf_interest *interest = descriptor->interests, *next; interest; interest = next) {
        next = interest->next;
        free(interest);
    }
    set_interests(descriptor, NULL);
}
