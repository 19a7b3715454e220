#include "io/differential/script.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

#define PICK(array) ((array)[below(COUNT_OF(array))])

static unsigned short dice[3];

static size_t below(size_t bound)
{
    return (size_t)nrand48(dice) % bound;
}

static bool one_in(size_t odds)
{
    return below(odds) == 0;
}

static enum op pick_op(enum medium medium, int index)
{
    static const enum op for_sockets[] = {
        OP_READ,    OP_READ,    OP_READV,   OP_RECV,     OP_RECV,     OP_RECVFROM,
        OP_RECVMSG, OP_POLL_IN, OP_WRITE,   OP_WRITE,    OP_WRITEV,   OP_SEND,
        OP_SEND,    OP_SENDTO,  OP_SENDMSG, OP_SENDFILE, OP_POLL_OUT,
    };
    static const enum op for_pipes[] = {OP_READ,  OP_READ,  OP_READV,  OP_POLL_IN,
                                        OP_WRITE, OP_WRITE, OP_WRITEV, OP_POLL_OUT};
    static const enum op for_files[] = {OP_READ,   OP_READ,     OP_READV, OP_PREAD,   OP_WRITE,
                                        OP_WRITEV, OP_SENDFILE, OP_SEEK,  OP_POLL_IN, OP_PWRITE};
    static const enum op endings[] = {OP_SHUTDOWN, OP_SHUTDOWN, OP_RESET, OP_CLOSE};
    static const enum op misfits[] = {OP_PREAD, OP_PWRITE, OP_RECV, OP_SEND};

    /* Little happens after an ending, so they come late. */
    if (below(4 * STEPS) < (size_t)index / 2)
        return is_socket(medium) ? PICK(endings) : OP_CLOSE;
    if (one_in(60))
        return PICK(misfits);
    if (medium == MEDIUM_FILE)
        return PICK(for_files);
    if (medium != MEDIUM_UDP && one_in(25))
        return OP_FILL;
    return is_socket(medium) ? PICK(for_sockets) : PICK(for_pipes);
}

static size_t pick_len(enum op op)
{
    static const size_t edges[] = {0, 1, 4095, 4096, 4097};
    if (one_in(gives_bytes(op) ? 10 : 20))
        return FLOOD;
    if (one_in(6))
        return PICK(edges);
    return 1 + below(one_in(2) ? 40 : SMALL_MAX);
}

static int pick_flags(enum op op)
{
    if (op == OP_SHUTDOWN)
        return (int)below(3);
    if (!has_flags(op))
        return 0;
    int flags = (one_in(5) ? MSG_DONTWAIT : 0) | (one_in(15) ? MSG_OOB : 0);
    if (gives_bytes(op))
        return flags;
    return flags | (one_in(4) ? MSG_PEEK : 0) | (one_in(3) ? MSG_WAITALL : 0) |
           (one_in(10) ? MSG_TRUNC : 0);
}

static struct step pick_step(enum medium medium, int index, bool for_libc)
{
    struct step step = {.op = pick_op(medium, index)};
    step.end = (int)below(2);
    /* A pipe is mostly used the right way round. */
    if ((medium == MEDIUM_PIPE || medium == MEDIUM_FIFO) && step.op != OP_CLOSE && !one_in(30))
        step.end = step.op > OP_POLL_IN;
    step.worker = one_in(6);
    step.len = pick_len(step.op);
    step.cuts[1] = below(step.len + 1);
    step.cuts[0] = one_in(4) ? 0 : below(step.cuts[1] + 1);
    step.offset = (off_t)below(2 * SMALL_MAX);
    step.lacks_room = step.offset % 4 == 0;
    step.flags = pick_flags(step.op);
    step.passes_fd = step.op == OP_SENDMSG && medium >= MEDIUM_UNIX_STREAM && one_in(3);
    bool polls = step.op == OP_POLL_IN || step.op == OP_POLL_OUT;
    if (one_in(12) && (polls || is_socket(medium)))
        step.patience = TIMES_OUT;
    else if (one_in(6) && (polls || for_libc))
        step.patience = NEVER_BLOCKS;
    /* What the pool or a flood gets done within a timeout depends on the machine's speed. */
    if (step.patience == TIMES_OUT &&
        (step.op == OP_SENDFILE || step.op == OP_PREAD || step.op == OP_PWRITE ||
         (gives_bytes(step.op) && step.len == FLOOD)))
        step.patience = BLOCKS;
    /* Nothing but a close would end a wait for the wrong direction of a pipe. */
    if (polls && !is_socket(medium) && step.end != (step.op == OP_POLL_OUT))
        step.patience = TIMES_OUT;
    /* Where the kernel would mark a flood as urgent depends on how often it waits. */
    if (gives_bytes(step.op) && step.len == FLOOD)
        step.flags &= ~MSG_OOB;
    /* The kernel stops at the end of a message, which depends on its version. */
    if (step.op == OP_SENDFILE && has_messages(medium))
        step.op = OP_WRITE;
    return step;
}

static struct step pick_listener_step(int index, bool for_libc)
{
    static const enum op for_listener[] = {OP_ACCEPT, OP_ACCEPT,  OP_ACCEPT, OP_FILL, OP_FILL,
                                           OP_FILL,   OP_POLL_IN, OP_LISTEN, OP_READ};
    static const enum op for_client[] = {OP_CONNECT,  OP_CONNECT, OP_CONNECT, OP_CONNECT,
                                         OP_POLL_OUT, OP_READ,    OP_WRITE};
    struct step step = {.end = (int)below(2), .worker = one_in(6), .len = 1 + below(40)};
    step.op = step.end ? PICK(for_client) : PICK(for_listener);
    if (below(4 * STEPS) < (size_t)index)
        step.op = one_in(4) ? OP_CLOSE : OP_SHUTDOWN;
    step.flags = pick_flags(step.op);
    step.even_if_closed = one_in(4);
    if (one_in(3) || step.op == OP_POLL_OUT)
        step.patience = TIMES_OUT;
    else if (one_in(4) && for_libc)
        step.patience = NEVER_BLOCKS;
    return step;
}

static const struct option_setting settings[] = {
    {"SO_RCVLOWAT", SOL_SOCKET, SO_RCVLOWAT, {1, 20, 100, 5000}, false},
    {"SO_RCVLOWAT", SOL_SOCKET, SO_RCVLOWAT, {2, 50, 3000, 9000}, false},
    {"SO_RCVTIMEO", SOL_SOCKET, SO_RCVTIMEO, {0, 1000, 1000, INT32_MAX}, false},
    {"SO_SNDTIMEO", SOL_SOCKET, SO_SNDTIMEO, {0, 1000, 1000, INT32_MAX}, false},
    {"SO_LINGER", SOL_SOCKET, SO_LINGER, {0, 1, 1, 1}, false},
    {"SO_OOBINLINE", SOL_SOCKET, SO_OOBINLINE, {0, 1, 1, 1}, false},
    {"SO_PEEK_OFF", SOL_SOCKET, SO_PEEK_OFF, {-1, 0, 0, 30}, false},
    {"SO_PASSCRED", SOL_SOCKET, SO_PASSCRED, {0, 1, 1, 1}, true},
    {"SO_TIMESTAMP", SOL_SOCKET, SO_TIMESTAMP, {0, 1, 1, 1}, true},
    {"TCP_CORK", IPPROTO_TCP, TCP_CORK, {0, 0, 1, 1}, false},
    {"TCP_INQ", IPPROTO_TCP, TCP_INQ, {0, 1, 1, 1}, true},
};

static void pick_open_flags(struct script *script)
{
    static const int for_files[] = {
        O_RDONLY, O_WRONLY, O_RDWR | O_APPEND, O_WRONLY | O_APPEND, O_RDWR | O_SYNC, O_PATH};
    static const int for_pipes[] = {O_RDONLY, O_RDWR, O_RDWR, O_PATH};
    script->reopens = !is_socket(script->medium) && one_in(2);
    script->open_flags = script->medium == MEDIUM_FILE ? PICK(for_files) : PICK(for_pipes);
}

static int pick_mode(enum medium medium, bool for_libc)
{
    bool is_pipe = medium == MEDIUM_PIPE || medium == MEDIUM_FIFO;
    return (one_in(3) ? O_APPEND : 0) | (is_pipe && !one_in(3) ? O_DIRECT : 0) |
           (one_in(5) && (for_libc || medium == MEDIUM_FILE) ? O_NONBLOCK : 0);
}

static void turn_into_splice(struct step *step)
{
    step->op = takes_bytes(step->op) ? OP_SPLICE_IN : OP_SPLICE_OUT;
    step->flags = one_in(3) ? SPLICE_F_NONBLOCK : 0;
    step->len = step->len < SMALL_MAX ? step->len : SMALL_MAX;
    step->passes_fd = false;
}

/* Adds options, modes, splices and calls after a close. One option comes up again and again. */
static void add_twists(struct script *script, bool for_libc)
{
    enum medium medium = script->medium;
    const struct option_setting *theme = &PICK(settings);
    bool splices = for_libc && !has_messages(medium) && one_in(3);
    pick_open_flags(script);
    for (int i = 0; i < STEPS; i++) {
        struct step *step = &script->steps[i];
        step->even_if_closed = one_in(4);
        if (i < 2 || one_in(10)) {
            *step = (struct step){.op = OP_MODE, .end = i < 2 ? i : step->end};
            step->flags = pick_mode(medium, for_libc);
            if (is_socket(medium) && !one_in(6)) {
                step->op = OP_OPTION;
                step->setting = one_in(4) ? &PICK(settings) : theme;
                step->flags = PICK(step->setting->values);
            }
        } else if (splices && (takes_bytes(step->op) || gives_bytes(step->op)) && one_in(3)) {
            turn_into_splice(step);
        }
        /* The director keeps its accounts for one direction of a pipe. */
        if (script->reopens && medium != MEDIUM_FILE &&
            (gives_bytes(step->op) || step->op == OP_FILL))
            step->end = 1;
    }
}

/* What a script does anywhere. */
struct traits {
    bool fills, passes_fd, appends, adds_control;
};

static struct traits traits_of(const struct script *script)
{
    struct traits traits = {.appends = script->reopens};
    for (const struct step *step = script->steps; step < script->steps + STEPS; step++) {
        traits.fills |= step->op == OP_FILL;
        traits.passes_fd |= step->passes_fd;
        traits.appends |= step->op == OP_MODE && (step->flags & O_APPEND);
        traits.adds_control |= step->setting && step->setting->adds_control;
    }
    return traits;
}

static void avoid_differences_in_flags(struct step *step, enum medium medium, struct traits traits)
{
    /* MSG_OOB never waits, where UDP ignores it. */
    if (medium == MEDIUM_UDP && (step->flags & MSG_OOB))
        step->flags |= MSG_DONTWAIT;
    /* sfiber_recv() waits for all that it is to peek at, on any stream. */
    if (medium == MEDIUM_UNIX_STREAM && (step->flags & MSG_PEEK))
        step->flags &= ~MSG_WAITALL;
    /* Only sfiber_recvmsg() sees the descriptors at which the kernel ends MSG_WAITALL. */
    if (medium == MEDIUM_UNIX_STREAM && traits.passes_fd && (step->flags & MSG_WAITALL))
        step->op = OP_RECVMSG;
    /* And it ends it at any control data. */
    if (traits.adds_control && (step->op == OP_RECVMSG || step->op == OP_RECVFROM))
        step->flags &= ~MSG_WAITALL;
}

/* These and the above are for sfiber's own calls, and stand in docs/io.md. */
static void avoid_meant_differences(struct step *step, enum medium medium, struct traits traits)
{
    if (step->setting && step->setting->option == SO_RCVLOWAT)
        step->flags = 1;
    /* sfiber_sendfile() sends to what the kernel refuses, and with no bytes checks nothing. */
    if (step->op == OP_SENDFILE && (traits.appends || (!step->len && step->even_if_closed)))
        step->op = OP_WRITE;
    /* A deadline is an error even for a receive of no bytes, where TCP's timeout is none. */
    if (medium == MEDIUM_TCP && takes_bytes(step->op) && !step->len && step->patience == TIMES_OUT)
        step->patience = BLOCKS;
    if (has_flags(step->op))
        avoid_differences_in_flags(step, medium, traits);
}

void write_script(struct script *script, enum medium medium, uint64_t seed, bool for_libc)
{
    uint64_t mixed = (seed * MEDIA + medium + 1) * UINT64_C(0x9e3779b97f4a7c15);
    for (size_t i = 0; i < COUNT_OF(dice); i++)
        dice[i] = (unsigned short)(mixed >> (48 - 16 * i));
    *script = (struct script){.medium = medium};
    for (int i = 0; i < STEPS; i++)
        script->steps[i] =
            has_listener(medium) ? pick_listener_step(i, for_libc) : pick_step(medium, i, for_libc);
    if (!has_listener(medium) && !one_in(3))
        add_twists(script, for_libc);

    struct traits traits = traits_of(script);
    for (struct step *step = script->steps; step < script->steps + STEPS; step++) {
        if (!for_libc)
            avoid_meant_differences(step, medium, traits);
        /* Among credentials, the hooks see descriptors only if there is room for them. */
        if (traits.passes_fd && traits.adds_control && takes_bytes(step->op) &&
            (step->flags & MSG_WAITALL)) {
            step->op = OP_RECVMSG;
            step->lacks_room = false;
        }
        /* A drain stops at an empty message, and when a writer finds a little room is up to chance.
         */
        if (traits.fills && has_messages(medium) && gives_bytes(step->op) && step->len == 0)
            step->len = 1;
    }
}
