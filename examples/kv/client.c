#include "kv/client.h"

#include <stdio.h>

enum {
    OUTPUT_MAX = 32 * 1024 * 1024 /* a client that falls further behind is dropped */
};

void client_close(struct client *client)
{
    client->closing = true;
    sfiber_cond_signal(client->changed);
}

void client_drop(struct client *client)
{
    client_close(client);
    shutdown(client->fd, SHUT_RDWR); /* ends the waits of its reader and its writer */
}

static bool reserve(struct output *output, size_t needed)
{
    if (needed <= output->capacity)
        return true;
    size_t capacity = 2 * needed + 256;
    char *data = realloc(output->data, capacity);
    if (data)
        *output = (struct output){data, output->size, capacity};
    return data != NULL;
}

static void add(struct client *client, const char *data, size_t size)
{
    struct output *output = &client->output;
    if (client->closing)
        return;
    if (output->size + size > OUTPUT_MAX || !reserve(output, output->size + size)) {
        client_drop(client);
        return;
    }
    if (output->size == 0)
        sfiber_cond_signal(client->changed);
    memcpy(output->data + output->size, data, size);
    output->size += size;
}

static void add_number(struct client *client, char type, long long value)
{
    char line[32];
    add(client, line, (size_t)snprintf(line, sizeof line, "%c%lld\r\n", type, value));
}

static void add_string(struct client *client, const char *data, size_t size)
{
    add_number(client, '$', (long long)size);
    add(client, data, size);
    add(client, "\r\n", 2);
}

void reply_line(struct client *client, const char *line)
{
    add(client, line, strlen(line));
    add(client, "\r\n", 2);
}

void reply_integer(struct client *client, long long value)
{
    add_number(client, ':', value);
}

void reply_array(struct client *client, size_t length)
{
    add_number(client, '*', (long long)length);
}

void reply_text(struct client *client, const char *text)
{
    add_string(client, text, strlen(text));
}

void reply_word(struct client *client, const struct word *word)
{
    if (word)
        add_string(client, word->data, word->size);
    else
        add_number(client, '$', -1);
}
