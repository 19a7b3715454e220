/* Publish and subscribe. The server's lock must be held. */
#ifndef EXAMPLES_KV_PUBSUB_H
#define EXAMPLES_KV_PUBSUB_H

#include "kv/client.h"

/* Each confirms to the client. A NULL topic ends all of its subscriptions. */
void pubsub_subscribe(struct client *client, const struct word *topic);
void pubsub_unsubscribe(struct client *client, const struct word *topic);

/* Returns the number of clients that get the message. */
long long pubsub_publish(const struct word *topic, const struct word *message);

#endif
