#include "kv/commands.h"

#include "kv/pubsub.h"
#include "kv/store.h"

#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <strings.h>

/* A command's sender, and the arguments after its name. */
struct call {
    struct client *client;
    struct word *const *args;
    size_t count;
};

static const char out_of_memory[] = "-ERR out of memory";
static const char wrong_count[] = "-ERR wrong number of arguments";

static bool word_is(const struct word *word, const char *text)
{
    return word->size == strlen(text) && strcasecmp(word->data, text) == 0;
}

static void ping(struct call call)
{
    if (call.client->subscriptions > 0) {
        reply_array(call.client, 2);
        reply_text(call.client, "pong");
    }
    if (call.count > 0)
        reply_word(call.client, call.args[0]);
    else if (call.client->subscriptions > 0)
        reply_text(call.client, "");
    else
        reply_line(call.client, "+PONG");
}

static void echo(struct call call)
{
    reply_word(call.client, call.args[0]);
}

static void quit(struct call call)
{
    reply_line(call.client, "+OK");
    client_close(call.client);
}

/* Any web page can make a browser send HTTP to loopback, and the body would run as commands. */
static void refuse_http(struct call call)
{
    reply_line(call.client, "-ERR Protocol error: this is not an HTTP server");
    client_close(call.client);
}

static void get(struct call call)
{
    for (size_t i = 0; i < call.count; i++)
        reply_word(call.client, store_get(call.args[i]));
}

static void mget(struct call call)
{
    reply_array(call.client, call.count);
    get(call);
}

static void set(struct call call)
{
    const char *error = call.count % 2 ? wrong_count : NULL;
    for (size_t i = 0; i < call.count && !error; i += 2)
        if (!store_set(call.args[i], call.args[i + 1]->data, call.args[i + 1]->size))
            error = out_of_memory;
    reply_line(call.client, error ? error : "+OK");
}

static void del(struct call call)
{
    long long deleted = 0;
    for (size_t i = 0; i < call.count; i++)
        deleted += store_delete(call.args[i]);
    reply_integer(call.client, deleted);
}

static void exists(struct call call)
{
    long long found = 0;
    for (size_t i = 0; i < call.count; i++)
        found += store_get(call.args[i]) != NULL;
    reply_integer(call.client, found);
}

static bool to_integer(const struct word *word, long long *value)
{
    char *end;
    errno = 0;
    *value = strtoll(word->data, &end, 10);
    return errno == 0 && word->size > 0 && end == word->data + word->size;
}

static void incr(struct call call)
{
    const struct word *old = store_get(call.args[0]);
    long long value = 0, step = 1;
    char text[24];
    if ((old && !to_integer(old, &value)) || (call.count > 1 && !to_integer(call.args[1], &step)) ||
        __builtin_add_overflow(value, step, &value))
        reply_line(call.client, "-ERR value is not an integer or out of range");
    else if (!store_set(call.args[0], text, (size_t)snprintf(text, sizeof text, "%lld", value)))
        reply_line(call.client, out_of_memory);
    else
        reply_integer(call.client, value);
}

static void dbsize(struct call call)
{
    reply_integer(call.client, store_count());
}

static void flushall(struct call call)
{
    store_clear();
    reply_line(call.client, "+OK");
}

/* redis-benchmark asks how the data is saved. It is not. */
static void config(struct call call)
{
    bool save = word_is(call.args[1], "save");
    if (!word_is(call.args[0], "get")) {
        reply_line(call.client, "-ERR only CONFIG GET is supported");
    } else if (save || word_is(call.args[1], "appendonly")) {
        reply_array(call.client, 2);
        reply_word(call.client, call.args[1]);
        reply_text(call.client, save ? "" : "no");
    } else {
        reply_array(call.client, 0);
    }
}

static void subscribe(struct call call)
{
    for (size_t i = 0; i < call.count; i++)
        pubsub_subscribe(call.client, call.args[i]);
}

static void unsubscribe(struct call call)
{
    if (call.count == 0)
        pubsub_unsubscribe(call.client, NULL);
    for (size_t i = 0; i < call.count; i++)
        pubsub_unsubscribe(call.client, call.args[i]);
}

static void publish(struct call call)
{
    reply_integer(call.client, pubsub_publish(call.args[0], call.args[1]));
}

static const struct command {
    const char *name;
    void (*run)(struct call call);
    size_t min_args, max_args;
    bool while_subscribed; /* a subscriber could not tell other replies from messages */
} commands[] = {
    {"get", get, 1, 1, false},
    {"set", set, 2, 2, false},
    {"mget", mget, 1, SIZE_MAX, false},
    {"mset", set, 2, SIZE_MAX, false},
    {"del", del, 1, SIZE_MAX, false},
    {"exists", exists, 1, SIZE_MAX, false},
    {"incr", incr, 1, 1, false},
    {"incrby", incr, 2, 2, false},
    {"dbsize", dbsize, 0, 0, false},
    {"flushall", flushall, 0, 0, false},
    {"config", config, 2, 2, false},
    {"echo", echo, 1, 1, false},
    {"publish", publish, 2, 2, false},
    {"subscribe", subscribe, 1, SIZE_MAX, true},
    {"unsubscribe", unsubscribe, 0, SIZE_MAX, true},
    {"ping", ping, 0, 1, true},
    {"quit", quit, 0, 0, true},
    {"post", refuse_http, 0, SIZE_MAX, true},
    {"host:", refuse_http, 0, SIZE_MAX, true},
};

void command_run(struct client *client, struct word *const *words, size_t count)
{
    const struct command *command = commands, *end = commands + sizeof commands / sizeof *commands;
    while (command < end && !word_is(words[0], command->name))
        command++;

    struct call call = {client, words + 1, count - 1};
    if (command == end)
        reply_line(client, "-ERR unknown command");
    else if (call.count < command->min_args || call.count > command->max_args)
        reply_line(client, wrong_count);
    else if (client->subscriptions > 0 && !command->while_subscribed)
        reply_line(client, "-ERR only SUBSCRIBE, UNSUBSCRIBE, PING and QUIT work while subscribed");
    else
        command->run(call);
}
