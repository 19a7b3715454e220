/*
 * The director. It gives a step to the reader or the writer of one end, lets everything settle, and
 * writes down which calls have returned. A call that blocks stays so while later steps go on.
 *
 * How much a full buffer holds depends on how it was filled, so from then until it has been drained
 * a direction is "congested". Its counts are then only classed, and its bytes checked in sum.
 *
 * TCP has three habits that no program can rely on. From the step at which libc's play meets one,
 * the plays are not compared, though every call must still return in the end:
 *
 * - Any event on a socket wakes a thread that is blocked in it. So a receive of no bytes may return
 *   with nothing to read,
 * - and a send may find a little room of which poll() would not tell.
 * - An end that is shut for reading does not announce the room that its reads make. Its peer learns
 *   of it from a timer, or from whatever travels the other way.
 */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/ioctl.h>

#include "io/differential/cast.h"
#include "io/helpers.h"

enum {
    QUICK_SCRIPTS = 30,
    EMULATED_SCRIPTS = 8,
    QUICK_MS = 15000, /* on a busy machine, fewer scripts must do */
    /* The kernel's timers, and a switch of threads within a call, can change a play. */
    PLAYS_TO_DIFFER = 8,
    BUFFER_SIZE = 48 * 1024,
    TRANSCRIPT_SIZE = 16 * 1024,
    REPORT_SIZE = 3500, /* Check carries no longer message */
};

/* What goes from one end to the other. */
struct flow {
    bool congested;
    bool shut;            /* by its reader */
    bool urgent;          /* a byte was sent out of band */
    uint32_t sent, taken; /* hashes of all bytes so far */
};

struct play {
    enum medium medium;
    struct cast cast;
    int ends[2];          /* -1 once closed */
    int keepers[2];       /* of a closed UDP end's port, so that no stranger gets our datagrams */
    struct flow flows[2]; /* by the end that writes */
    struct cue cues[ROLES];
    bool busy[ROLES];
    char *transcript;
    size_t step_start; /* in the transcript */
    size_t comparable; /* how much of it came before any habit */
};

static const char *const op_names[OPS] = {"read",   "readv",   "recv",     "recvfrom", "recvmsg",
                                          "pread",  "poll-in", "write",    "writev",   "send",
                                          "sendto", "sendmsg", "pwrite",   "sendfile", "poll-out",
                                          "close",  "reset",   "shutdown", "fill",     "seek"};

static unsigned char payload[PAYLOAD_SIZE], rooms[ROLES][FLOOD];

__attribute__((format(printf, 2, 3))) static void note(struct play *play, const char *format, ...)
{
    size_t used = strlen(play->transcript);
    va_list args;
    va_start(args, format);
    vsnprintf(play->transcript + used, TRANSCRIPT_SIZE - used, format, args);
    va_end(args);
}

static void meet_habit(struct play *play)
{
    if (play->medium == MEDIUM_TCP && play->step_start < play->comparable)
        play->comparable = play->step_start;
}

static uint32_t hash(uint32_t so_far, const unsigned char *bytes, size_t len)
{
    for (size_t i = 0; i < len; i++)
        so_far = so_far * 33 + bytes[i];
    return so_far;
}

static int role_of(int end, bool writing)
{
    return 2 * end + writing;
}

static bool is_in_use(const struct play *play, int end)
{
    return play->busy[role_of(end, false)] || play->busy[role_of(end, true)];
}

static void connect_to_port_of(int fd, int other)
{
    struct sockaddr_in address = loopback(port_of(other));
    ck_assert_int_eq(connect(fd, (struct sockaddr *)&address, sizeof address), 0);
}

static void make_udp_pair(int ends[2])
{
    struct sockaddr_in any_port = loopback(0);
    for (int i = 0; i < 2; i++) {
        ends[i] = make_socket(AF_INET, SOCK_DGRAM);
        ck_assert_int_eq(bind(ends[i], (struct sockaddr *)&any_port, sizeof any_port), 0);
    }
    connect_to_port_of(ends[0], ends[1]);
    connect_to_port_of(ends[1], ends[0]);
}

static void open_ends(enum medium medium, int ends[2])
{
    static const int unix_types[MEDIA] = {[MEDIUM_UNIX_STREAM] = SOCK_STREAM,
                                          [MEDIUM_UNIX_DGRAM] = SOCK_DGRAM,
                                          [MEDIUM_UNIX_SEQPACKET] = SOCK_SEQPACKET};
    if (unix_types[medium]) {
        ck_assert_int_eq(socketpair(AF_UNIX, unix_types[medium], 0, ends), 0);
    } else if (medium == MEDIUM_UDP) {
        make_udp_pair(ends);
    } else if (medium == MEDIUM_FILE) {
        ends[0] = make_file(3 * SMALL_MAX);
        ends[1] = dup(ends[0]);
    } else if (medium == MEDIUM_TCP) {
        make_pair(TCP, ends);
    } else {
        make_pair(medium == MEDIUM_PIPE ? PIPE : FIFO, ends);
    }
    for (int i = 0; i < 2 && is_socket(medium); i++) {
        setsockopt(ends[i], IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        setsockopt(ends[i], SOL_SOCKET, SO_SNDBUF, &(int){BUFFER_SIZE}, sizeof(int));
        setsockopt(ends[i], SOL_SOCKET, SO_RCVBUF, &(int){BUFFER_SIZE}, sizeof(int));
    }
}

/* The library always leaves the error behind a partial count to the next call. The kernel drops it
 * in these cases, so the director does that for both. */
static void drop_error_as_the_kernel_does(const struct play *play, const struct cue *cue)
{
    const struct step *step = &cue->step;
    bool goes_on = gives_bytes(step->op) || (step->flags & MSG_WAITALL);
    if (cue->result > 0 && (size_t)cue->result < step->len &&
        (step->op == OP_SENDFILE || (play->medium == MEDIUM_UNIX_STREAM && goes_on)))
        getsockopt(cue->fd, SOL_SOCKET, SO_ERROR, &(int){0}, &(socklen_t){sizeof(int)});
}

/* Adds a call that has returned to its flow's hash, and returns the hash of its own bytes. */
static uint32_t take_account(struct play *play, int role)
{
    const struct cue *cue = &play->cues[role];
    const struct step *step = &cue->step;
    size_t len = cue->result < 0 ? 0 : (size_t)cue->result;
    len = len < step->len ? len : step->len;
    play->busy[role] = false;
    drop_error_as_the_kernel_does(play, cue);
    if (gives_bytes(step->op)) {
        struct flow *flow = &play->flows[step->end];
        flow->sent = hash(flow->sent, payload + step->offset, len);
    }
    if (!takes_bytes(step->op))
        return 0;
    struct flow *flow = &play->flows[!step->end];
    if (!(step->flags & MSG_PEEK))
        flow->taken = hash(flow->taken, cue->room, len);
    return hash(0, cue->room, len);
}

static void note_return(struct play *play, int role)
{
    const struct cue *cue = &play->cues[role];
    const struct step *step = &cue->step;
    uint32_t bytes = take_account(play, role);
    bool congested = play->flows[step->end ^ takes_bytes(step->op)].congested;
    note(play, " | %d %s ", step->end, op_names[step->op]);
    if (cue->result < 0)
        note(play, "%s", strerrorname_np((int)-cue->result));
    else if (congested && cue->result && step->len == FLOOD)
        note(play, "%s", cue->result == FLOOD ? "all" : "a part");
    else
        note(play, "= %zd #%04x %s", cue->result, bytes & 0xffff, cue->details);
}

static bool has_returned(const struct play *play, int role)
{
    return play->busy[role] && play->cues[role].returned;
}

/* Which of an end's two calls takes the error that wakes them both is a race. */
static void note_race(struct play *play, int role)
{
    const struct cue *cue = &play->cues[role];
    take_account(play, role);
    note(play, " | %d %s %s", cue->step.end, op_names[cue->step.op],
         cue->result > 0 ? "succeeds" : "ends");
}

/* Looks at the calls that were blocked before this step, which a drain has not accounted for. */
static void look_for_stray_wakes(struct play *play, int acting_role)
{
    for (int role = 0; role < ROLES; role++) {
        const struct cue *cue = &play->cues[role];
        if (role == acting_role || !has_returned(play, role))
            continue;
        struct pollfd news = {.fd = cue->fd, .events = POLLIN | POLLRDHUP};
        if (takes_bytes(cue->step.op) && !cue->step.len && !cue->result && !poll(&news, 1, 0))
            meet_habit(play);
        if (gives_bytes(cue->step.op) && cue->result == (ssize_t)cue->step.len)
            meet_habit(play);
    }
}

static void note_returns(struct play *play)
{
    for (int end = 0; end < 2; end++) {
        bool race =
            has_returned(play, role_of(end, false)) && has_returned(play, role_of(end, true));
        for (int role = role_of(end, false); role <= role_of(end, true); role++)
            if (has_returned(play, role))
                (race ? note_race : note_return)(play, role);
    }
}

static void set_patience(const struct play *play, const struct step *step, bool on)
{
    int fd = play->ends[step->end];
    if (!takes_bytes(step->op) && !gives_bytes(step->op))
        return;
    if (step->patience == NEVER_BLOCKS)
        fcntl(fd, F_SETFL, on ? O_NONBLOCK : 0);
    else if (step->patience == TIMES_OUT)
        setsockopt(fd, SOL_SOCKET, takes_bytes(step->op) ? SO_RCVTIMEO : SO_SNDTIMEO,
                   &(struct timeval){.tv_usec = on ? 1000 : 0}, sizeof(struct timeval));
}

static void await_return(const struct cue *cue, int ms_at_most)
{
    for (sfiber_time limit = sfiber_after_ms(ms_at_most); !cue->returned && sfiber_now() < limit;)
        usleep(2000);
}

/* Returns once the call has returned, or blocks for good. */
static void start_call(struct play *play, int role, const struct step *step)
{
    struct cue *cue = &play->cues[role];
    *cue = (struct cue){.step = *step, .fd = play->ends[step->end], .room = rooms[role]};
    /* With MSG_TRUNC, TCP counts bytes that it does not store. */
    if (takes_bytes(step->op) && (step->flags & MSG_TRUNC))
        memset(cue->room, 0, step->len);
    play->busy[role] = true;
    set_patience(play, step, true);
    give_cue(&play->cast, role, cue);
    let_settle();
    if (step->patience == TIMES_OUT && !cue->returned) {
        await_return(cue, 10000);
        let_settle();
    }
    set_patience(play, step, false);
}

static bool has_input(int fd)
{
    int queued = 0;
    return ioctl(fd, FIONREAD, &queued) == 0 && queued > 0;
}

/* Reads a congested flow empty, with the step's call. */
static void drain(struct play *play, const struct step *step)
{
    int role = role_of(step->end, false), writer = role_of(!step->end, true);
    struct step gulp = {.op = step->op, .end = step->end, .worker = step->worker, .len = FLOOD};
    struct flow *flow = &play->flows[!step->end];
    if (flow->shut)
        meet_habit(play);
    ssize_t result;
    do {
        start_call(play, role, &gulp);
        if (!play->cues[role].returned)
            return;
        take_account(play, role);
        result = play->cues[role].result;
    } while (result >= !has_messages(play->medium) && has_input(play->ends[step->end]));
    note(play, " drains");
    if (result < 0)
        note(play, " to %s", strerrorname_np((int)-result));
    if (has_returned(play, writer))
        note_return(play, writer);
    /* A close may take unsent bytes with it, and urgent ones leave the stream. */
    if (play->ends[!step->end] >= 0 && !flow->urgent && !play->busy[writer])
        note(play, flow->sent == flow->taken ? ", in sum as sent" : ", in sum not as sent");
    flow->congested = play->busy[writer];
}

static void fill(struct play *play, int end)
{
    int fd = play->ends[end];
    fcntl(fd, F_SETFL, O_NONBLOCK);
    for (ssize_t put; (put = write(fd, payload, 4000)) > 0;)
        play->flows[end].sent = hash(play->flows[end].sent, payload, (size_t)put);
    fcntl(fd, F_SETFL, 0);
    play->flows[end].congested = true;
}

static void shut_down(struct play *play, const struct step *step)
{
    shutdown(play->ends[step->end], step->flags);
    play->flows[!step->end].shut |= step->flags != SHUT_WR;
    let_settle();
    /* A task that writes to a full Unix socket learns of it only when it next asks. */
    for (int role = role_of(0, true); role < ROLES; role += 2)
        if (play->cast.in_tasks && play->medium >= MEDIUM_UNIX_STREAM && play->busy[role])
            await_return(&play->cues[role], 110);
}

static void close_end(struct play *play, const struct step *step)
{
    int fd = play->ends[step->end];
    if (step->op == OP_RESET)
        setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
    if (play->medium == MEDIUM_UDP) {
        play->keepers[step->end] = dup(fd);
        connect_to_port_of(fd, fd);
    }
    start_call(play, role_of(step->end, true), step);
    play->ends[step->end] = -1;
}

static void transfer(struct play *play, int role, const struct step *step)
{
    struct flow *flow = &play->flows[step->end ^ takes_bytes(step->op)];
    if (takes_bytes(step->op) && step->op != OP_PREAD && flow->congested &&
        has_input(play->ends[step->end]) && (is_socket(play->medium) || !has_flags(step->op))) {
        drain(play, step);
        return;
    }
    if (gives_bytes(step->op)) {
        flow->urgent |= (step->flags & MSG_OOB) != 0;
        flow->congested |=
            step->len == FLOOD && !has_messages(play->medium) && play->medium != MEDIUM_FILE;
    }
    start_call(play, role, step);
}

static void play_step(struct play *play, const struct step *step)
{
    static const char *const patience[] = {"", " timed", " nonblocking"};
    int fd = play->ends[step->end], role = role_of(step->end, step->op > OP_POLL_IN);
    bool closes = step->op == OP_CLOSE || step->op == OP_RESET;
    /* sfiber_close() ends the calls that wait, as close(2) does not. */
    if (fd < 0 ||
        (closes ? is_in_use(play, step->end) : step->op != OP_SHUTDOWN && play->busy[role]))
        return;
    play->step_start = strlen(play->transcript);
    note(play, "\n%d %s(%zu, %#x)%s%s", step->end, op_names[step->op], step->len, step->flags,
         patience[step->patience], step->passes_fd ? " with a descriptor" : "");
    if (step->op == OP_SHUTDOWN)
        shut_down(play, step);
    else if (step->op == OP_FILL)
        fill(play, step->end);
    else if (step->op == OP_SEEK)
        lseek(fd, step->offset, SEEK_SET);
    else if (closes)
        close_end(play, step);
    else
        transfer(play, role, step);
    if (step->op >= OP_SHUTDOWN)
        let_settle();
    look_for_stray_wakes(play, step->op == OP_SHUTDOWN ? -1 : role);
    note_returns(play);
    if (play->medium == MEDIUM_FILE && !closes)
        note(play, " at %lld", (long long)lseek(fd, 0, SEEK_CUR));
}

/* Gives every call that is still blocked a reason to return. Returns whether all have. */
static bool wind_up(struct play *play)
{
    for (int round = 0; round < 3; round++) {
        for (int end = 0; end < 2; end++) {
            if (play->flows[!end].congested)
                play_step(play, &(struct step){.op = OP_READ, .end = end, .len = 1});
            if (is_socket(play->medium) && is_in_use(play, end))
                play_step(play, &(struct step){.op = OP_SHUTDOWN, .end = end, .flags = SHUT_RDWR});
            play_step(play, &(struct step){.op = OP_CLOSE, .end = end});
        }
    }
    return play->ends[0] < 0 && play->ends[1] < 0;
}

static const char *tail_of(const char *text, size_t end, size_t most)
{
    return end > most ? text + end - most : text;
}

/* Returns how much of the transcript can be compared. */
static size_t play_script(const struct script *script, const struct cast *cast, char *transcript)
{
    struct play play = {
        .medium = script->medium, .cast = *cast, .keepers = {-1, -1}, .transcript = transcript, .comparable = TRANSCRIPT_SIZE};
    *transcript = '\0';
    open_ends(play.medium, play.ends);
    assemble_cast(&play.cast);
    for (int i = 0; i < STEPS; i++)
        play_step(&play, &script->steps[i]);
    if (!wind_up(&play))
        ck_abort_msg("a call in a %s never returned:%s", cast->in_tasks ? "task" : "thread",
                     tail_of(transcript, strlen(transcript), REPORT_SIZE));
    dismiss_cast(&play.cast);
    for (int i = 0; i < 2; i++)
        if (play.keepers[i] >= 0)
            close(play.keepers[i]);
    return play.comparable;
}

static const char *describe_difference(uint64_t seed, const char *expected, const char *got)
{
    static char report[REPORT_SIZE];
    size_t line = 0;
    for (size_t i = 0; expected[i] == got[i]; i++)
        if (expected[i] == '\n')
            line = i + 1;
    const char *before = tail_of(expected, line, REPORT_SIZE - 600);
    snprintf(report, sizeof report, "seed %llu:%.*slibc:  %.*s\ntasks: %.*s",
             (unsigned long long)seed, (int)(expected + line - before), before,
             (int)strcspn(expected + line, "\n"), expected + line, (int)strcspn(got + line, "\n"),
             got + line);
    return report;
}

static uint64_t setting(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    return text ? strtoull(text, NULL, 0) : otherwise;
}

/* On one processor, where a thread that wakes does not displace its waker, a play repeats. */
static void take_turns_on_one_processor(void)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    ck_assert_int_eq(sched_setaffinity(0, sizeof one, &one), 0);
    sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0});
}

const char *compare_with_libc(const struct calls *in_tasks, enum medium medium)
{
    static char expected[TRANSCRIPT_SIZE], got[TRANSCRIPT_SIZE];
    signal(SIGPIPE, SIG_IGN);
    take_turns_on_one_processor();
    fill_pattern(payload, sizeof payload, 0);
    int file = make_file(sizeof payload);
    const struct cast threads = {.calls = &libc_calls, .payload = payload, .payload_fd = file};
    const struct cast tasks = {
        .calls = in_tasks, .in_tasks = true, .payload = payload, .payload_fd = file};

    uint64_t seed = setting("SFIBER_DIFFERENTIAL_SEED", 1);
    uint64_t count =
        setting("SFIBER_DIFFERENTIAL_SCRIPTS", is_emulated() ? EMULATED_SCRIPTS : QUICK_SCRIPTS);
    sfiber_time enough =
        getenv("SFIBER_DIFFERENTIAL_SCRIPTS") ? SFIBER_NEVER : sfiber_after_ms(QUICK_MS);
    const char *report = NULL;
    for (; !report && count && sfiber_now() < enough; count--, seed++) {
        struct script script;
        write_script(&script, medium, seed, in_tasks->heeds_nonblock);
        int differences = 0;
        size_t comparable;
        do {
            comparable = play_script(&script, &threads, expected);
            play_script(&script, &tasks, got);
        } while (strncmp(expected, got, comparable) != 0 && ++differences < PLAYS_TO_DIFFER);
        if (differences == PLAYS_TO_DIFFER)
            report = describe_difference(seed, expected, got);
    }
    close(file);
    return report;
}
