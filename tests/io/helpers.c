#include "io/helpers.h"

#include <dirent.h>
#include <stdio.h>
#include <sys/stat.h>
#include <termios.h>

struct body {
    void (*fn)(int);
    int variant;
};

static void *call_body(void *arg)
{
    struct body *body = arg;
    body->fn(body->variant);
    return NULL;
}

void run_task(sfiber_run_attr attr, void (*body)(int), int variant)
{
    int before = count_descriptors();
    ck_assert_int_eq(sfiber_run(&attr, call_body, &(struct body){body, variant}, NULL), 0);
    ck_assert_int_eq(count_descriptors(), before);
}

sfiber_time soon(void)
{
    return sfiber_after_ms(5);
}

struct start {
    sfiber_fn *fn;
    void *arg;
    sfiber_sem *begun;
};

static void *announce_and_call(void *arg)
{
    struct start start = *(struct start *)arg;
    sfiber_sem_release(start.begun);
    return start.fn(start.arg);
}

sfiber_task *start_on(int worker, sfiber_fn *fn, void *arg)
{
    sfiber_attr attr = {.worker = SFIBER_ON_WORKER(worker)};
    struct start start = {.fn = fn, .arg = arg};
    sfiber_task *task, *follower;
    ck_assert_int_eq(sfiber_sem_create(&start.begun, 0), 0);
    ck_assert_int_eq(sfiber_spawn(&task, &attr, announce_and_call, &start), 0);
    ck_assert_int_eq(sfiber_sem_acquire(start.begun, SFIBER_NEVER), 0);
    /* Twice, in case the task gave way once because the worker's budget ran out. */
    for (int i = 0; i < 2; i++) {
        ck_assert_int_eq(sfiber_spawn(&follower, &attr, identity, NULL), 0);
        finish(follower);
    }
    sfiber_sem_destroy(start.begun);
    return task;
}

intptr_t finish(sfiber_task *task)
{
    void *result;
    ck_assert_int_eq(sfiber_join(task, &result, SFIBER_NEVER), 0);
    return (intptr_t)result;
}

void *read_a_byte(void *fd)
{
    char byte;
    return as_pointer(sfiber_read(as_int(fd), &byte, 1, SFIBER_NEVER));
}

void *accept_one(void *fd)
{
    return as_pointer(sfiber_accept(as_int(fd), NULL, NULL, SFIBER_NEVER));
}

int make_socket(int family, int type)
{
    int fd = socket(family, type, 0);
    ck_assert_int_ge(fd, 0);
    return fd;
}

struct sockaddr_in loopback(int port)
{
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

int port_of(int fd)
{
    char text[SFIBER_ADDRESS_MAX];
    int port = sfiber_local_address(fd, text, sizeof text);
    ck_assert_int_gt(port, 0);
    return port;
}

int reserve_port(void)
{
    struct sockaddr_storage any = {.ss_family = has_ipv6() ? AF_INET6 : AF_INET};
    int fd = make_socket(any.ss_family, SOCK_STREAM);
    setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){0}, sizeof(int));
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&any, sizeof any), 0);
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    return fd;
}

static void make_tcp(int ends[2])
{
    ends[0] = make_socket(AF_INET, SOCK_STREAM);
    int listener = sfiber_listen(NULL, 0, NULL);
    struct sockaddr_in address = loopback(port_of(listener));
    ck_assert_int_eq(connect(ends[0], (struct sockaddr *)&address, sizeof address), 0);
    ck_assert_int_eq(poll(&(struct pollfd){.fd = listener, .events = POLLIN}, 1, -1), 1);
    ends[1] = accept(listener, NULL, NULL);
    sfiber_close(listener);
}

static void make_fifo(int ends[2])
{
    char folder[] = "/tmp/sfiber-test-XXXXXX", path[64];
    ck_assert_ptr_nonnull(mkdtemp(folder));
    snprintf(path, sizeof path, "%s/fifo", folder);
    ck_assert_int_eq(mkfifo(path, 0600), 0);
    ends[0] = open(path, O_RDONLY | O_NONBLOCK);
    ends[1] = open(path, O_WRONLY);
    ck_assert_int_eq(fcntl(ends[0], F_SETFL, 0), 0);
    unlink(path);
    rmdir(folder);
}

static void make_terminal(int ends[2])
{
    char name[64];
    struct termios mode;
    ends[1] = posix_openpt(O_RDWR | O_NOCTTY);
    ck_assert_int_eq(unlockpt(ends[1]), 0);
    ck_assert_int_eq(ptsname_r(ends[1], name, sizeof name), 0);
    ends[0] = open(name, O_RDWR | O_NOCTTY);
    ck_assert_int_eq(tcgetattr(ends[0], &mode), 0);
    cfmakeraw(&mode);
    ck_assert_int_eq(tcsetattr(ends[0], TCSANOW, &mode), 0);
}

void make_pair(enum kind kind, int ends[2])
{
    if (kind == TCP)
        make_tcp(ends);
    else if (kind == UNIX_STREAM)
        ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    else if (kind == PIPE)
        ck_assert_int_eq(pipe(ends), 0);
    else if (kind == FIFO)
        make_fifo(ends);
    else
        make_terminal(ends);
    ck_assert(ends[0] >= 0 && ends[1] >= 0);
}

void close_pair(const int ends[2])
{
    ck_assert_int_eq(sfiber_close(ends[0]), 0);
    ck_assert_int_eq(sfiber_close(ends[1]), 0);
}

int make_file(size_t size)
{
    char path[] = "/tmp/sfiber-test-XXXXXX";
    int fd = mkstemp(path);
    ck_assert_int_ge(fd, 0);
    unlink(path);
    char *bytes = malloc(size + 1);
    fill_pattern(bytes, size, 0);
    ck_assert_int_eq(pwrite(fd, bytes, size, 0), size);
    free(bytes);
    return fd;
}

enum {
    RUN = 256
};

static unsigned char ramp[2 * RUN];

__attribute__((constructor)) static void make_ramp(void)
{
    for (size_t i = 0; i < sizeof ramp; i++)
        ramp[i] = (unsigned char)i;
}

/* The pattern counts upward, from a new start every 256 bytes. Returns how much of `len` lies
 * before the next start, and where to find those bytes. */
static size_t pattern_run(size_t position, size_t len, const unsigned char **bytes)
{
    size_t left = RUN - position % RUN;
    *bytes = ramp + (position + (position >> 8) * 7 + (position >> 16) * 13) % RUN;
    return len < left ? len : left;
}

void fill_pattern(void *buf, size_t len, size_t position)
{
    const unsigned char *bytes;
    for (size_t done = 0, run; done < len; done += run) {
        run = pattern_run(position + done, len - done, &bytes);
        memcpy((char *)buf + done, bytes, run);
    }
}

void assert_pattern(const void *buf, size_t len, size_t position)
{
    const unsigned char *bytes;
    for (size_t done = 0, run; done < len; done += run) {
        run = pattern_run(position + done, len - done, &bytes);
        if (memcmp((const char *)buf + done, bytes, run) != 0)
            ck_abort_msg("the stream is wrong in the %zu bytes from %zu", run, position + done);
    }
}

void *read_pattern(void *fd)
{
    char piece[16384];
    size_t total = 0;
    ssize_t got;
    while ((got = sfiber_read(as_int(fd), piece, sizeof piece, SFIBER_NEVER)) > 0) {
        assert_pattern(piece, got, total);
        total += got;
    }
    ck_assert_int_eq(got, 0);
    return as_pointer((intptr_t)total);
}

size_t fill_up(int fd)
{
    char piece[16384];
    size_t total = 0;
    for (;;) {
        fill_pattern(piece, sizeof piece, total);
        ssize_t put = sfiber_write(fd, piece, sizeof piece, soon());
        if (put == -ETIMEDOUT)
            return total;
        ck_assert_int_gt(put, 0);
        total += put;
    }
}

void assert_reads(int fd, const char *text)
{
    char got[256] = "";
    ck_assert_int_eq(sfiber_read(fd, got, sizeof got - 1, SFIBER_NEVER), strlen(text));
    ck_assert_str_eq(got, text);
}

void assert_writes(int fd, const char *text)
{
    ck_assert_int_eq(sfiber_write(fd, text, strlen(text), SFIBER_NEVER), strlen(text));
}

bool is_blocking(int fd)
{
    return !(fcntl(fd, F_GETFL) & O_NONBLOCK);
}

bool has_ipv6(void)
{
    struct sockaddr_in6 address = {.sin6_family = AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT};
    int fd = socket(AF_INET6, SOCK_STREAM, 0);
    if (fd < 0)
        return false;
    bool bound = bind(fd, (struct sockaddr *)&address, sizeof address) == 0;
    close(fd);
    return bound;
}

int count_descriptors(void)
{
    DIR *folder = opendir("/proc/self/fd");
    if (!folder)
        abort();
    int count = 0;
    while (readdir(folder))
        count++;
    closedir(folder);
    return count;
}
