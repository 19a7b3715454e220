/* The keys and their values, in memory. The server's lock must be held. */
#ifndef EXAMPLES_KV_STORE_H
#define EXAMPLES_KV_STORE_H

#include "kv/word.h"

#include <stdbool.h>

/* Returns NULL if the key is not there. */
const struct word *store_get(const struct word *key);

/* Copies both. Returns false, and changes nothing, if memory runs out. */
bool store_set(const struct word *key, const char *value, size_t size);

/* Returns whether the key was there. */
bool store_delete(const struct word *key);

long long store_count(void);
void store_clear(void);

#endif
