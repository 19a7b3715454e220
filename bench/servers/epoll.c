/* The floor: one recv and one send a request, and no state for a connection. */
#include <errno.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "servers/server.h"

#define EVENTS_MAX 256

static void watch(int epoll, int fd)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.fd = fd};
    if (epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) != 0)
        server_fail("epoll_ctl", errno);
}

static void answer(int fd)
{
    char request[REQUEST_MAX];
    ssize_t size = recv(fd, request, sizeof(request), 0);
    if (size < 0 && errno == EAGAIN)
        return;
    if (size <= 0 || send(fd, REPLY, REPLY_SIZE, 0) != REPLY_SIZE)
        close(fd);
}

int main(void)
{
    int listener = server_listen();
    int epoll = epoll_create1(0);
    watch(epoll, listener);
    for (;;) {
        struct epoll_event events[EVENTS_MAX];
        int count = epoll_wait(epoll, events, EVENTS_MAX, -1);
        for (int i = 0; i < count; i++) {
            if (events[i].data.fd != listener) {
                answer(events[i].data.fd);
                continue;
            }
            for (int fd; (fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0;)
                watch(epoll, fd);
        }
    }
}
