#include "io/differential/cast.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/sendfile.h>
#include <unistd.h>

/* With _GNU_SOURCE these take a union. */
static ssize_t call_recvfrom(int fd, void *buf, size_t len, int flags, struct sockaddr *addr,
                             socklen_t *addr_len)
{
    return recvfrom(fd, buf, len, flags, addr, addr_len);
}

static ssize_t call_sendto(int fd, const void *buf, size_t len, int flags,
                           const struct sockaddr *addr, socklen_t addr_len)
{
    return sendto(fd, buf, len, flags, addr, addr_len);
}

static int call_accept(int fd, struct sockaddr *addr, socklen_t *addr_len)
{
    return accept(fd, addr, addr_len);
}

static int call_connect(int fd, const struct sockaddr *addr, socklen_t addr_len)
{
    return connect(fd, addr, addr_len);
}

const struct calls libc_calls = {
    .read = read,
    .readv = readv,
    .pread = pread,
    .recv = recv,
    .recvfrom = call_recvfrom,
    .recvmsg = recvmsg,
    .write = write,
    .writev = writev,
    .pwrite = pwrite,
    .send = send,
    .sendto = call_sendto,
    .sendmsg = sendmsg,
    .sendfile = sendfile,
    .poll = poll,
    .close = close,
    .accept = call_accept,
    .connect = call_connect,
    .are_libcs = true,
};

union control {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(int))];
};

static ssize_t receive_from(const struct calls *calls, struct cue *cue)
{
    struct sockaddr_storage from;
    socklen_t len = sizeof from;
    ssize_t got = calls->recvfrom(cue->fd, cue->room, cue->step.len, cue->step.flags,
                                  (struct sockaddr *)&from, &len);
    if (got >= 0)
        snprintf(cue->details, sizeof cue->details, "name %u", len);
    return got;
}

static ssize_t receive_message(const struct calls *calls, struct cue *cue, struct iovec iov[3])
{
    struct sockaddr_storage from;
    union control control[6];
    struct msghdr message = {.msg_name = &from,
                             .msg_namelen = sizeof from,
                             .msg_iov = iov,
                             .msg_iovlen = 3,
                             .msg_control = control,
                             .msg_controllen =
                                 cue->step.lacks_room ? sizeof *control : sizeof control};
    ssize_t got = calls->recvmsg(cue->fd, &message, cue->step.flags);
    if (got < 0)
        return got;
    snprintf(cue->details, sizeof cue->details, "name %u control %zu flags %#x",
             message.msg_namelen, message.msg_controllen, message.msg_flags);
    for (struct cmsghdr *part = CMSG_FIRSTHDR(&message); part; part = CMSG_NXTHDR(&message, part)) {
        int passed;
        if (part->cmsg_level != SOL_SOCKET || part->cmsg_type != SCM_RIGHTS)
            continue;
        memcpy(&passed, CMSG_DATA(part), sizeof passed);
        close(passed);
    }
    return got;
}

static ssize_t send_message(const struct cast *cast, const struct cue *cue, struct iovec iov[3])
{
    union control control = {.header = {.cmsg_len = CMSG_LEN(sizeof(int)),
                                        .cmsg_level = SOL_SOCKET,
                                        .cmsg_type = SCM_RIGHTS}};
    memcpy(CMSG_DATA(&control.header), &cast->payload_fd, sizeof(int));
    struct msghdr message = {.msg_iov = iov, .msg_iovlen = 3};
    if (cue->step.passes_fd) {
        message.msg_control = &control;
        message.msg_controllen = sizeof control;
    }
    return cast->calls->sendmsg(cue->fd, &message, cue->step.flags);
}

static ssize_t send_payload_file(const struct cast *cast, struct cue *cue)
{
    off_t offset = cue->step.offset;
    ssize_t sent = cast->calls->sendfile(cue->fd, cast->payload_fd, &offset, cue->step.len);
    if (offset != cue->step.offset + (sent > 0 ? sent : 0))
        strcpy(cue->details, "with a wrong offset");
    return sent;
}

/* Through a pipe of its own, which is never what it waits for. */
static ssize_t splice_bytes(const struct cue *cue, unsigned char *buf)
{
    int through[2];
    size_t len = cue->step.len;
    unsigned flags = (unsigned)cue->step.flags;
    bool gives = gives_bytes(cue->step.op);
    if (pipe(through) || (gives && write(through[1], buf, len) < 0))
        abort();
    ssize_t moved = gives ? splice(through[0], NULL, cue->fd, NULL, len, flags)
                          : splice(cue->fd, NULL, through[1], NULL, len, flags);
    int error = errno;
    for (ssize_t done = 0; !gives && done < moved;)
        done += read(through[0], buf + done, len);
    close(through[0]);
    close(through[1]);
    errno = error;
    return moved;
}

static int accept_and_close(const struct calls *calls, struct cue *cue)
{
    struct sockaddr_storage peer;
    socklen_t len = sizeof peer;
    int fd = calls->accept(cue->fd, (struct sockaddr *)&peer, &len);
    if (fd < 0)
        return fd;
    snprintf(cue->details, sizeof cue->details, "name %u", len);
    return calls->close(fd);
}

static int poll_for(const struct calls *calls, struct cue *cue, short events)
{
    static const int timeouts[] = {[BLOCKS] = -1, [TIMES_OUT] = 1, [NEVER_BLOCKS] = 0};
    struct pollfd entry = {.fd = cue->fd, .events = events};
    int ready = calls->poll(&entry, 1, timeouts[cue->step.patience]);
    snprintf(cue->details, sizeof cue->details, "events %#x", entry.revents);
    return ready;
}

static ssize_t make_call(const struct cast *cast, struct cue *cue)
{
    const struct calls *calls = cast->calls;
    const struct step *step = &cue->step;
    unsigned char *buf = gives_bytes(step->op) ? (void *)(cast->payload + step->offset) : cue->room;
    struct iovec iov[] = {{buf, step->cuts[0]},
                          {buf + step->cuts[0], step->cuts[1] - step->cuts[0]},
                          {buf + step->cuts[1], step->len - step->cuts[1]}};
    switch (step->op) {
    case OP_READ:
        return calls->read(cue->fd, buf, step->len);
    case OP_READV:
        return calls->readv(cue->fd, iov, 3);
    case OP_RECV:
        return calls->recv(cue->fd, buf, step->len, step->flags);
    case OP_RECVFROM:
        return receive_from(calls, cue);
    case OP_RECVMSG:
        return receive_message(calls, cue, iov);
    case OP_PREAD:
        return calls->pread(cue->fd, buf, step->len, step->offset);
    case OP_POLL_IN:
        return poll_for(calls, cue, POLLIN | POLLPRI | POLLRDHUP);
    case OP_WRITE:
        return calls->write(cue->fd, buf, step->len);
    case OP_WRITEV:
        return calls->writev(cue->fd, iov, 3);
    case OP_SEND:
        return calls->send(cue->fd, buf, step->len, step->flags);
    case OP_SENDTO:
        return calls->sendto(cue->fd, buf, step->len, step->flags, NULL, 0);
    case OP_SENDMSG:
        return send_message(cast, cue, iov);
    case OP_PWRITE:
        return calls->pwrite(cue->fd, buf, step->len, step->offset);
    case OP_SENDFILE:
        return send_payload_file(cast, cue);
    case OP_SPLICE_IN:
    case OP_SPLICE_OUT:
        return splice_bytes(cue, buf);
    case OP_ACCEPT:
        return accept_and_close(calls, cue);
    case OP_CONNECT:
        return calls->connect(cue->fd, (const struct sockaddr *)&cue->stage->address,
                              cue->stage->address_len);
    case OP_POLL_OUT:
        return poll_for(calls, cue, POLLOUT);
    default:
        return calls->close(cue->fd);
    }
}

static void *act(void *arg)
{
    struct actor *actor = arg;
    for (struct cue *cue; sfiber_chan_recv(actor->cues, &cue, SFIBER_NEVER) == 0;) {
        ssize_t result = make_call(actor->cast, cue);
        cue->result = result < 0 ? -errno : result;
        cue->returned = true;
    }
    return NULL;
}

static void *act_in_tasks(void *arg)
{
    struct cast *cast = arg;
    sfiber_task *tasks[ROLES * WORKERS];
    for (int i = 0; i < ROLES * WORKERS; i++) {
        sfiber_attr attr = {.worker = SFIBER_ON_WORKER(i / ROLES)};
        if (sfiber_spawn(&tasks[i], &attr, act, &cast->actors[i]))
            abort();
    }
    for (int i = 0; i < ROLES * WORKERS; i++)
        sfiber_join(tasks[i], NULL, SFIBER_NEVER);
    return NULL;
}

static void *host_runtime(void *cast)
{
    if (sfiber_run(&(sfiber_run_attr){.workers = WORKERS}, act_in_tasks, cast, NULL))
        abort();
    return NULL;
}

void assemble_cast(struct cast *cast)
{
    for (int i = 0; i < ROLES * WORKERS; i++) {
        struct actor *actor = &cast->actors[i];
        actor->cast = cast;
        ck_assert_int_eq(sfiber_chan_create(&actor->cues, sizeof(struct cue *), 1), 0);
        if (!cast->in_tasks && i < ROLES)
            ck_assert_int_eq(pthread_create(&actor->thread, NULL, act, actor), 0);
    }
    if (cast->in_tasks)
        ck_assert_int_eq(pthread_create(&cast->runtime, NULL, host_runtime, cast), 0);
}

void dismiss_cast(struct cast *cast)
{
    for (int i = 0; i < ROLES * WORKERS; i++)
        sfiber_chan_close(cast->actors[i].cues);
    for (int i = 0; i < (cast->in_tasks ? 1 : ROLES); i++)
        pthread_join(cast->in_tasks ? cast->runtime : cast->actors[i].thread, NULL);
    for (int i = 0; i < ROLES * WORKERS; i++)
        sfiber_chan_destroy(cast->actors[i].cues);
}

void give_cue(struct cast *cast, int role, struct cue *cue)
{
    struct actor *actor = &cast->actors[role + (cast->in_tasks ? cue->step.worker * ROLES : 0)];
    if (sfiber_chan_send(actor->cues, &cue, SFIBER_NEVER))
        abort();
}

static long switches_of(int who)
{
    struct rusage usage;
    getrusage(who, &usage);
    return usage.ru_nvcsw + usage.ru_nivcsw;
}

static bool is_awake(DIR *threads, const char *id)
{
    char path[300], text[128] = "";
    snprintf(path, sizeof path, "%s/stat", id);
    // NOLINTNEXTLINE(*.StdCLibraryFunctions): an open folder has a descriptor.
    int fd = openat(dirfd(threads), path, O_RDONLY);
    if (fd < 0)
        return false;
    ssize_t len = read(fd, text, sizeof text - 1);
    close(fd);
    const char *after_name = len > 0 ? strrchr(text, ')') : NULL;
    return after_name && after_name[2] != 'S';
}

static bool others_sleep(void)
{
    /* The threads share a processor, so none can wake another unless this one is switched out. */
    long before = switches_of(RUSAGE_THREAD);
    DIR *threads = opendir("/proc/self/task");
    if (!threads)
        abort();
    bool awake = false;
    for (struct dirent *entry; !awake && (entry = readdir(threads));) {
        long id = strtol(entry->d_name, NULL, 10);
        awake = id && id != gettid() && is_awake(threads, entry->d_name);
    }
    closedir(threads);
    return !awake && switches_of(RUSAGE_THREAD) == before;
}

void let_settle(void)
{
    /* Not sched_yield(), which on a busy machine gives away a whole slice. */
    do
        usleep(20);
    while (!others_sleep());
}
