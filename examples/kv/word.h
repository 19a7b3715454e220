/* A key, a value or an argument: any bytes, with a NUL after them. */
#ifndef EXAMPLES_KV_WORD_H
#define EXAMPLES_KV_WORD_H

#include <stdlib.h>
#include <string.h>

struct word {
    size_t size;
    char data[];
};

/* Returns NULL if memory runs out. free() frees it. */
static inline struct word *word_create(const char *data, size_t size)
{
    struct word *word = malloc(sizeof *word + size + 1);
    if (word) {
        word->size = size;
        memcpy(word->data, data, size);
        word->data[size] = '\0';
    }
    return word;
}

static inline int word_compare(const struct word *a, const struct word *b)
{
    if (a->size != b->size)
        return a->size < b->size ? -1 : 1;
    return memcmp(a->data, b->data, a->size);
}

#endif
