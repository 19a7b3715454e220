/*
 * The director. It gives a step to the reader or the writer of one end, lets everything settle, and
 * writes down which calls have returned. A call that blocks stays so while later steps go on.
 *
 * How much a full buffer holds depends on how it was filled, so from then until it has been drained
 * a direction is "congested". Its counts are then only classed, and its bytes checked in sum.
 *
 * TCP has habits that no program can rely on. A difference is excused if it begins at a step where
 * the director saw one of them at work. Every call must still return in the end.
 *
 * - Any event on a socket wakes a thread that is blocked in it. A receive of no bytes then returns
 *   0, with nothing to read or an error pending. One that waits for SO_RCVLOWAT takes what is
 *   there, which shows later.
 * - A send may find a little room in a socket that poll() calls full, when it starts or is so
 * woken.
 * - An end that is shut for reading does not announce the room that its reads make. Its peer learns
 *   of it at some later step, from a timer or from whatever travels the other way.
 * - The end of a stream queues behind what a close left unsent. Whether it got through before a
 *   reset decides between EPIPE and ECONNRESET. So does when unsent bytes reach an end that is
 * shut.
 */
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

struct transcript {
    char text[TRANSCRIPT_SIZE];
    bool excused[TRANSCRIPT_SIZE]; /* for the place where a step's line starts */
};

struct play {
    enum medium medium;
    struct cast cast;
    struct stage stage;
    bool closed[2];
    int modes[2];         /* for F_SETFL */
    struct flow flows[2]; /* by the end that writes */
    struct cue cues[ROLES];
    bool busy[ROLES];
    struct transcript *transcript;
    size_t line; /* where the step's starts */
};

static const char *const op_names[OPS] = {
    "read",     "readv",    "recv",       "recvfrom", "recvmsg",  "pread",  "splice-in",
    "accept",   "poll-in",  "write",      "writev",   "send",     "sendto", "sendmsg",
    "pwrite",   "sendfile", "splice-out", "connect",  "poll-out", "close",  "reset",
    "shutdown", "fill",     "seek",       "listen",   "option",   "mode"};

static unsigned char payload[PAYLOAD_SIZE], rooms[ROLES][FLOOD];

__attribute__((format(printf, 2, 3))) static void note(struct play *play, const char *format, ...)
{
    size_t used = strlen(play->transcript->text);
    va_list args;
    va_start(args, format);
    vsnprintf(play->transcript->text + used, TRANSCRIPT_SIZE - used, format, args);
    va_end(args);
}

static void excuse_step(struct play *play)
{
    play->transcript->excused[play->line] |= play->medium == MEDIUM_TCP;
}

/* Only libc's play can show these habits, so that tasks cannot excuse themselves. */
static void excuse_what_follows(struct play *play)
{
    if (play->medium == MEDIUM_TCP && !play->cast.in_tasks)
        memset(play->transcript->excused + play->line, true, TRANSCRIPT_SIZE - play->line);
}

static int events_of(int fd, short events)
{
    struct pollfd entry = {.fd = fd, .events = events};
    return poll(&entry, 1, 0) > 0 ? entry.revents : 0;
}

static int low_water_mark(int fd)
{
    int mark = 1;
    getsockopt(fd, SOL_SOCKET, SO_RCVLOWAT, &mark, &(socklen_t){sizeof mark});
    return mark;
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

/* The library always leaves the error behind a partial count to the next call. The kernel drops it
 * in these cases, so the director does that for both. */
static void drop_error_as_the_kernel_does(const struct play *play, const struct cue *cue)
{
    const struct step *step = &cue->step;
    bool goes_on = gives_bytes(step->op) || (step->flags & MSG_WAITALL) ||
                   cue->result < low_water_mark(cue->fd);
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
    const struct flow *inbound = &play->flows[!step->end];
    if ((cue->result == -EPIPE || cue->result == -ECONNRESET) && inbound->congested &&
        (play->closed[!step->end] || inbound->shut) && !play->cast.in_tasks)
        excuse_step(play);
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

/* At the end of a step, for a thread that was blocked before it and that no drain has released. */
static void look_for_stray_wake(struct play *play, const struct step *step, int role)
{
    const struct cue *cue = &play->cues[role];
    if (gives_bytes(cue->step.op) && cue->returned && cue->result == (ssize_t)cue->step.len)
        excuse_step(play);
    if (!takes_bytes(cue->step.op))
        return;
    if (cue->returned && !cue->step.len && !cue->result &&
        (events_of(cue->fd, POLLIN) & (POLLIN | POLLERR)) != POLLIN)
        excuse_step(play);
    bool stops_writing =
        step->op == OP_SHUTDOWN && step->end == cue->step.end && step->flags == SHUT_WR;
    if (low_water_mark(cue->fd) > 1 && (play->flows[cue->step.end].congested || stops_writing))
        excuse_what_follows(play);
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
    int fd = play->stage.ends[step->end];
    if (step->op == OP_POLL_IN || step->op >= OP_POLL_OUT)
        return;
    if (step->patience == NEVER_BLOCKS)
        fcntl(fd, F_SETFL, play->modes[step->end] | (on ? O_NONBLOCK : 0));
    else if (step->patience == TIMES_OUT)
        setsockopt(fd, SOL_SOCKET, step->op < OP_POLL_IN ? SO_RCVTIMEO : SO_SNDTIMEO,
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
    *cue = (struct cue){.step = *step,
                        .fd = play->stage.ends[step->end],
                        .stage = &play->stage,
                        .room = rooms[role]};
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
        excuse_what_follows(play);
    ssize_t result;
    do {
        start_call(play, role, &gulp);
        if (!play->cues[role].returned)
            return;
        take_account(play, role);
        result = play->cues[role].result;
    } while (result >= !has_messages(play->medium) && has_input(play->stage.ends[step->end]));
    note(play, " drains");
    if (result < 0)
        note(play, " to %s", strerrorname_np((int)-result));
    if (has_returned(play, writer))
        note_return(play, writer);
    /* A close may take unsent bytes with it, and urgent ones leave the stream. */
    if (!play->closed[!step->end] && !flow->urgent && !play->busy[writer])
        note(play, flow->sent == flow->taken ? ", in sum as sent" : ", in sum not as sent");
    flow->congested = play->busy[writer];
}

static void fill(struct play *play, int end)
{
    int fd = play->stage.ends[end];
    fcntl(fd, F_SETFL, play->modes[end] | O_NONBLOCK);
    for (ssize_t put; (put = write(fd, payload, 4000)) > 0;)
        play->flows[end].sent = hash(play->flows[end].sent, payload, (size_t)put);
    fcntl(fd, F_SETFL, play->modes[end]);
    play->flows[end].congested = true;
}

static void shut_down(struct play *play, const struct step *step)
{
    shutdown(play->stage.ends[step->end], step->flags);
    play->flows[!step->end].shut |= step->flags != SHUT_WR;
}

static void set_option(struct play *play, const struct step *step)
{
    const struct option_setting *setting = step->setting;
    union {
        int number;
        struct linger linger;
        struct timeval timeout;
    } value = {.linger = {step->flags, 0}};
    if (setting->option == SO_RCVTIMEO || setting->option == SO_SNDTIMEO)
        value.timeout = (struct timeval){.tv_sec = step->flags};
    setsockopt(play->stage.ends[step->end], setting->level, setting->option, &value, sizeof value);
    note(play, " %s", setting->name);
}

static void direct(struct play *play, const struct step *step)
{
    int fd = play->stage.ends[step->end];
    if (step->op == OP_SHUTDOWN)
        shut_down(play, step);
    else if (step->op == OP_FILL && has_listener(play->medium))
        add_client(&play->stage);
    else if (step->op == OP_FILL)
        fill(play, step->end);
    else if (step->op == OP_SEEK)
        lseek(fd, step->offset, SEEK_SET);
    else if (step->op == OP_LISTEN)
        listen(fd, 0);
    else if (step->op == OP_OPTION)
        set_option(play, step);
    else
        fcntl(fd, F_SETFL, play->modes[step->end] = step->flags);
    let_settle();
}

/* There is no event for a change in a Unix backlog, nor for the shutdown of a full Unix socket or
 * of one that was shut down before it connected. A task learns of those only when it next asks. */
static void await_late_news(const struct play *play, const struct step *step)
{
    bool may_bring_news = step->op == OP_SHUTDOWN && play->medium >= MEDIUM_UNIX_STREAM;
    if (play->medium == MEDIUM_UNIX_LISTENER)
        may_bring_news |= step->op == OP_ACCEPT || step->op == OP_CLOSE;
    for (int role = role_of(0, true); role < ROLES; role += 2) {
        if (play->cast.in_tasks && may_bring_news && play->busy[role]) {
            await_return(&play->cues[role], 110);
            let_settle();
        }
    }
}

static void close_end(struct play *play, const struct step *step)
{
    int fd = play->stage.ends[step->end];
    if (step->op == OP_RESET)
        setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
    if (play->medium == MEDIUM_UDP && !play->closed[step->end])
        keep_udp_port(&play->stage, step->end);
    start_call(play, role_of(step->end, true), step);
    play->closed[step->end] = true;
}

static void transfer(struct play *play, int role, const struct step *step)
{
    struct flow *flow = &play->flows[step->end ^ takes_bytes(step->op)];
    if (takes_bytes(step->op) && step->op != OP_PREAD && flow->congested &&
        has_input(play->stage.ends[step->end]) &&
        (is_socket(play->medium) || !has_flags(step->op))) {
        drain(play, step);
        return;
    }
    if (gives_bytes(step->op)) {
        flow->urgent |= (step->flags & MSG_OOB) != 0;
        flow->congested |=
            step->len == FLOOD && !has_messages(play->medium) && play->medium != MEDIUM_FILE;
    }
    bool looks_full = gives_bytes(step->op) && !events_of(play->stage.ends[step->end], POLLOUT);
    start_call(play, role, step);
    if (looks_full && play->cues[role].returned && play->cues[role].result > 0)
        excuse_step(play);
}

static bool can_play(const struct play *play, const struct step *step, int role)
{
    if (play->closed[step->end] && (!step->even_if_closed || step->op >= OP_SHUTDOWN))
        return false;
    /* sfiber_close() ends the calls that wait, as close(2) does not. The kernel sees some changes
     * of options and modes in mid-call. */
    if (step->op == OP_CLOSE || step->op == OP_RESET || step->op >= OP_OPTION)
        return !is_in_use(play, step->end);
    /* The kernel leaves a blocked connect asleep, where a task asks again and is refused. */
    if (step->op == OP_SHUTDOWN && play->medium == MEDIUM_UNIX_LISTENER && step->end == 0)
        return !play->busy[role_of(1, true)];
    return step->op == OP_SHUTDOWN || !play->busy[role];
}

static void play_step(struct play *play, const struct step *step)
{
    static const char *const patience[] = {"", " timed", " nonblocking"};
    int fd = play->stage.ends[step->end], role = role_of(step->end, step->op > OP_POLL_IN);
    bool closes = step->op == OP_CLOSE || step->op == OP_RESET;
    if (!can_play(play, step, role))
        return;
    play->line = strlen(play->transcript->text);
    note(play, "\n%d %s(%zu, %#x)%s%s", step->end, op_names[step->op], step->len, step->flags,
         patience[step->patience], step->passes_fd ? " with a descriptor" : "");
    if (step->op >= OP_SHUTDOWN)
        direct(play, step);
    else if (closes)
        close_end(play, step);
    else
        transfer(play, role, step);
    await_late_news(play, step);
    for (int other = 0; other < ROLES && !play->cast.in_tasks; other++)
        if (play->busy[other] && (other != role || step->op == OP_SHUTDOWN))
            look_for_stray_wake(play, step, other);
    note_returns(play);
    if (play->medium == MEDIUM_FILE && !closes)
        note(play, " at %lld", (long long)lseek(fd, 0, SEEK_CUR));
}

/* Gives every call that is still blocked a reason to return. Returns whether all have. */
static bool wind_up(struct play *play)
{
    for (int round = 0; round < 4; round++) {
        /* A call that is only late makes a difference, not a failure. */
        for (int role = 0; round == 3 && role < ROLES; role++)
            if (play->busy[role])
                await_return(&play->cues[role], 1000);
        for (int end = 0; end < 2; end++) {
            if (play->flows[!end].congested)
                play_step(play, &(struct step){.op = OP_READ, .end = end, .len = 1});
            if (is_socket(play->medium) && is_in_use(play, end))
                play_step(play, &(struct step){.op = OP_SHUTDOWN, .end = end, .flags = SHUT_RDWR});
            /* A pipe that is open both ways never ends. */
            if (!is_socket(play->medium) && round && is_in_use(play, end))
                play_step(play, &(struct step){.op = OP_WRITE, .end = end, .len = 1});
            play_step(play, &(struct step){.op = OP_CLOSE, .end = end});
        }
    }
    return play->closed[0] && play->closed[1];
}

static const char *tail_of(const char *text, size_t end, size_t most)
{
    return end > most ? text + end - most : text;
}

static void play_script(const struct script *script, const struct cast *cast,
                        struct transcript *transcript)
{
    struct play play = {.medium = script->medium, .cast = *cast, .transcript = transcript};
    memset(transcript, 0, sizeof *transcript);
    set_stage(&play.stage, script);
    if (script->reopens)
        note(&play, "\n0 open(%#x)", script->open_flags);
    assemble_cast(&play.cast);
    for (int i = 0; i < STEPS; i++)
        play_step(&play, &script->steps[i]);
    if (!wind_up(&play))
        ck_abort_msg("a call in a %s never returned:%s", cast->in_tasks ? "task" : "thread",
                     tail_of(transcript->text, strlen(transcript->text), REPORT_SIZE));
    dismiss_cast(&play.cast);
    clear_stage(&play.stage);
}

/* Where the first line that differs starts, at its newline. */
static size_t first_difference(const char *expected, const char *got)
{
    size_t line = 0;
    for (size_t i = 0; expected[i] == got[i]; i++)
        if (expected[i] == '\n')
            line = i;
    return line;
}

static bool agree(const struct transcript *expected, const struct transcript *got)
{
    if (strcmp(expected->text, got->text) == 0)
        return true;
    size_t line = first_difference(expected->text, got->text);
    return expected->excused[line] || got->excused[line];
}

static const char *describe_difference(uint64_t seed, const char *expected, const char *got)
{
    static char report[REPORT_SIZE];
    size_t line = first_difference(expected, got) + 1;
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
    static struct transcript expected, got;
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
        write_script(&script, medium, seed, in_tasks->are_libcs);
        int differences = 0;
        do {
            play_script(&script, &threads, &expected);
            play_script(&script, &tasks, &got);
        } while (!agree(&expected, &got) && ++differences < PLAYS_TO_DIFFER);
        if (differences == PLAYS_TO_DIFFER)
            report = describe_difference(seed, expected.text, got.text);
    }
    close(file);
    return report;
}
