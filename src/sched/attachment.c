#include "sched/attachment.h"

#include <errno.h>
#include <stdlib.h>

#include "sched/runtime.h"

/* Constant from when it is in the runtime's list until the workers have ended. */
struct sf_attachment {
    struct sf_attachment *older;
    const struct sf_attachment_type *type;
    void *state;
};

static struct sf_attachment *newest(sfiber_runtime *runtime)
{
    /* Acquire: pairs with the release in add_attachment(), for the entries and their state. */
    struct sf_attachment *entry = atomic_load_explicit(&runtime->attachments, memory_order_acquire);

    sf_order_acquire(&runtime->attachments);
    return entry;
}

static bool find(sfiber_runtime *runtime, const struct sf_attachment_type *type, void **state)
{
    for (struct sf_attachment *entry = newest(runtime); entry; entry = entry->older) {
        if (entry->type == type) {
            *state = entry->state;
            return true;
        }
    }
    return false;
}

static int add_attachment(sfiber_runtime *runtime, const struct sf_attachment_type *type,
                          void **state)
{
    struct sf_attachment *entry = malloc(sizeof *entry);
    int error = entry ? type->create(runtime, state) : -ENOMEM;

    if (error) {
        free(entry);
        return error;
    }
    if (runtime->attachments_stopped && type->stopping)
        type->stopping(*state);
    *entry = (struct sf_attachment){newest(runtime), type, *state};
    sf_order_release(&runtime->attachments);
    atomic_store_explicit(&runtime->attachments, entry, memory_order_release);
    return 0;
}

int sf_attachment_get(const struct sf_attachment_type *type, void **state)
{
    if (!sf_this_worker)
        return -SFIBER_ENOTASK;

    sfiber_runtime *runtime = sf_this_worker->runtime;

    if (find(runtime, type, state))
        return 0;
    sf_lock_acquire(&runtime->attachments_lock);
    int error = find(runtime, type, state) ? 0 : add_attachment(runtime, type, state);
    sf_lock_release(&runtime->attachments_lock);
    return error;
}

void sf_attachments_stop(sfiber_runtime *runtime)
{
    sf_lock_acquire(&runtime->attachments_lock);
    for (struct sf_attachment *entry = newest(runtime); entry; entry = entry->older) {
        if (!runtime->attachments_stopped && entry->type->stopping)
            entry->type->stopping(entry->state);
    }
    runtime->attachments_stopped = true;
    sf_lock_release(&runtime->attachments_lock);
}

void sf_attachments_destroy(sfiber_runtime *runtime)
{
    for (struct sf_attachment *head; (head = newest(runtime));) {
        struct sf_attachment *entry = head->type->goes_last && head->older ? head->older : head;

        if (entry == head)
            atomic_store(&runtime->attachments, entry->older);
        else
            head->older = entry->older;
        entry->type->destroy(entry->state);
        free(entry);
    }
}

void sf_attachments_forked(sfiber_runtime *runtime)
{
    for (struct sf_attachment *entry = newest(runtime); entry; entry = entry->older) {
        if (entry->type->forked)
            entry->type->forked(entry->state);
    }
}
