/* A whole TCP echo server, with a task for each connection. Usage: echo [PORT] */
#include <sfiber.h>
#include <stdio.h>
#include <stdlib.h>

static void *echo(void *arg)
{
    int fd = (int)(intptr_t)arg;
    char buf[4096];
    ssize_t n;
    while ((n = sfiber_read(fd, buf, sizeof buf, sfiber_after_ms(60000))) > 0)
        if (sfiber_write(fd, buf, (size_t)n, sfiber_after_ms(60000)) != n)
            break;
    sfiber_close(fd);
    return NULL;
}

static void *accept_clients(void *listener)
{
    int fd;
    while ((fd = sfiber_accept(*(int *)listener, NULL, NULL, SFIBER_NEVER)) >= 0)
        if (sfiber_spawn(NULL, NULL, echo, (void *)(intptr_t)fd) < 0)
            sfiber_close(fd);
    *(int *)listener = fd; /* the error */
    return NULL;
}

int main(int argc, char **argv)
{
    char *end = NULL;
    unsigned long port = argc > 1 ? strtoul(argv[1], &end, 10) : 7007;
    if (argc > 2 || port > UINT16_MAX || (end && (*end || end == argv[1]))) {
        fprintf(stderr, "usage: %s [PORT]\n", argv[0]);
        return 2;
    }

    char address[SFIBER_ADDRESS_MAX];
    int listener = sfiber_listen(NULL, (uint16_t)port, NULL); /* NULL is loopback */
    int err = listener < 0 ? listener : sfiber_local_address(listener, address, sizeof address);
    if (err >= 0) {
        printf("listening on %s\n", address);
        fflush(stdout);
        err = sfiber_run(NULL, accept_clients, &listener, NULL);
    }
    fprintf(stderr, "echo: port %lu: %s\n", port, sfiber_strerror(err < 0 ? err : listener));
    return 1;
}
