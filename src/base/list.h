/* A circular, intrusive, doubly linked list. The head is a node like the others. */
#ifndef SF_BASE_LIST_H
#define SF_BASE_LIST_H

#include <stdbool.h>

#include "base/compiler.h"

struct sf_list {
    struct sf_list *next;
    struct sf_list *prev;
};

#define SF_LIST_INIT(head) {&(head), &(head)}

/* The body must not remove `node`. */
#define SF_LIST_EACH(node, head)                                                                   \
    for (struct sf_list * (node) = (head)->next; (node) != (head); (node) = (node)->next)

static inline void sf_list_init(struct sf_list *head)
{
    head->next = head;
    head->prev = head;
}

static inline bool sf_list_empty(const struct sf_list *head)
{
    return head->next == head;
}

static inline void sf_list_push_front(struct sf_list *head, struct sf_list *node)
{
    node->next = head->next;
    node->prev = head;
    head->next->prev = node;
    head->next = node;
}

static inline void sf_list_push_back(struct sf_list *head, struct sf_list *node)
{
    sf_list_push_front(head->prev, node);
}

/* Leaves the node an empty list, so removing it twice is harmless. */
static inline void sf_list_remove(struct sf_list *node)
{
    node->prev->next = node->next;
    node->next->prev = node->prev;
    sf_list_init(node);
}

#endif
