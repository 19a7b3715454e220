#include "http/reply.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

/* Has room for a Location as long as the longest target. */
struct message {
    size_t size;
    char data[REQUEST_HEAD_MAX + 1024];
};

__attribute__((format(printf, 2, 3))) static void add(struct message *message, const char *format,
                                                      ...)
{
    size_t room = sizeof message->data - message->size;
    va_list args;
    va_start(args, format);
    size_t size = (size_t)vsnprintf(message->data + message->size, room, format, args);
    va_end(args);
    message->size += size < room ? size : room - 1;
}

static const char *reason(int status)
{
    static const struct {
        int status;
        const char *text;
    } reasons[] = {
        {200, "OK"},
        {301, "Moved Permanently"},
        {400, "Bad Request"},
        {403, "Forbidden"},
        {404, "Not Found"},
        {405, "Method Not Allowed"},
        {408, "Request Timeout"},
        {431, "Request Header Fields Too Large"},
        {503, "Service Unavailable"},
        {505, "HTTP Version Not Supported"},
    };
    for (size_t i = 0; i < sizeof reasons / sizeof *reasons; i++)
        if (reasons[i].status == status)
            return reasons[i].text;
    return "Internal Server Error";
}

static void add_date(struct message *message)
{
    /* glibc's gmtime_r overwrites x18, the shadow stack pointer; sfiber-hardened restores it. */
    time_t now = time(NULL);
    struct tm fields;
    char date[40];
    if (gmtime_r(&now, &fields) && strftime(date, sizeof date, "%a, %d %b %Y %T GMT", &fields))
        add(message, "Date: %s\r\n", date);
}

/* Adds the slash that a folder's path lacks. Being relative, it can never name another host. */
static void add_location(struct message *message, const char *target)
{
    const char *query = strchrnul(target, '?');
    const char *name = query;
    while (name > target && name[-1] != '/')
        name--;
    add(message, "Location: ./%.*s/%s\r\n", (int)(query - name), name, query);
}

static void add_head(struct message *message, const struct request *request,
                     const struct reply *reply, off_t body_size)
{
    add(message, "HTTP/1.1 %d %s\r\n", reply->status, reason(reply->status));
    add_date(message);
    if (reply->status == 301)
        add_location(message, request->target);
    if (reply->status == 405)
        add(message, "Allow: GET, HEAD\r\n");
    if (!request->keep_alive || request->parser.http_minor == 0)
        add(message, "Connection: %s\r\n", request->keep_alive ? "keep-alive" : "close");
    add(message, "Content-Type: %s\r\nContent-Length: %jd\r\n\r\n",
        reply->type ? reply->type : "text/plain", (intmax_t)body_size);
}

/* A download may take any time, so long as it moves. */
static bool send_file(struct stream *stream, const struct reply *reply, unsigned idle_ms)
{
    for (off_t sent = 0; sent < reply->file_size;) {
        ssize_t n = stream->send_file(stream, reply->file, sent, (size_t)(reply->file_size - sent),
                                      sfiber_after_ms(idle_ms));
        if (n <= 0) /* 0: the file shrank, and only closing can tell the client */
            return false;
        sent += n;
    }
    return true;
}

bool reply_send(struct stream *stream, const struct request *request, const struct reply *reply,
                unsigned idle_ms)
{
    bool with_body = request->parser.method != HTTP_HEAD;
    bool from_file = reply->file >= 0;
    const char *text = reply->text ? reply->text : reason(reply->status);

    struct message message;
    message.size = 0;
    add_head(&message, request, reply, from_file ? reply->file_size : (off_t)strlen(text) + 1);
    if (with_body && !from_file)
        add(&message, "%s\n", text);
    ssize_t sent = stream->write(stream, message.data, message.size, sfiber_after_ms(idle_ms));
    if (sent != (ssize_t)message.size)
        return false;
    return with_body && from_file ? send_file(stream, reply, idle_ms) : true;
}
