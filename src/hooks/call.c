#include "hooks/call.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "hooks/caller.h"
#include "sched/clock.h"
#include "sfiber/task.h"

/* The pause before a cancelled task's second failure is 1 ms, and doubles so many times. */
#define PAUSE_DOUBLINGS 7

/* The Python thread state with which a task of this thread is parked. */
static SF_THREAD_LOCAL const void *parked_python_state;

bool sf_hooked_prepare(struct sf_hooked_call *call)
{
    *call = (struct sf_hooked_call){.deadline = SFIBER_NEVER, .saved_errno = errno};
    if (!sf_is_unheld_task() || !sf_is_own_process())
        return false;
    call->python_state = sf_python_state_in_use();
    bool nested = call->python_state && call->python_state == parked_python_state;
    sf_hooked_task()->nested = nested;
    return !nested;
}

bool sf_hooked_prepare_loop(struct sf_hooked_call *call)
{
    call->is_loop = sf_hooked_prepare(call);
    return call->is_loop;
}

static enum sf_blocker classify(struct sf_hooked_call *call, int fd, short event)
{
    struct timeval timeout = {0};
    socklen_t size = sizeof timeout;
    int option = event == POLLIN ? SO_RCVTIMEO : SO_SNDTIMEO;
    if (getsockopt(fd, SOL_SOCKET, option, &timeout, &size) == 0) {
        if (timeout.tv_sec || timeout.tv_usec)
            call->deadline =
                sf_deadline_after(&(struct timespec){timeout.tv_sec, timeout.tv_usec * 1000});
        return SF_BLOCKING_SOCKET;
    }
    /* An eventfd and its kin have no type. */
    struct stat status;
    if (fstat(fd, &status) != 0 || (!S_ISFIFO(status.st_mode) && (status.st_mode & S_IFMT)))
        return SF_LEFT_TO_LIBC;
    call->inode = status.st_ino;
    return SF_BLOCKING_PIPE;
}

enum sf_blocker sf_hooked_prepare_io(struct sf_hooked_call *call, int fd, short event)
{
    if (!sf_is_unheld_task())
        return SF_LEFT_TO_LIBC;
    int saved_errno = errno;
    int mode = fcntl(fd, F_GETFL);
    bool can_block = mode >= 0 && !(mode & (O_NONBLOCK | O_PATH)) &&
                     (mode & O_ACCMODE) != (event == POLLIN ? O_WRONLY : O_RDONLY);
    enum sf_blocker blocker =
        can_block && sf_hooked_prepare(call) ? classify(call, fd, event) : SF_LEFT_TO_LIBC;
    errno = saved_errno;
    return blocker;
}

/* Some code tries again whatever the error, or ignores it. Such a loop must not spin. */
static sfiber_time end_of_pause(const struct sf_hooked_call *call)
{
    unsigned earlier = sf_hooked_task()->refusals;
    sfiber_time end = earlier ? sfiber_after_ms(INT64_C(1) << (earlier - 1)) : SFIBER_NOW;
    return end < call->deadline ? end : call->deadline;
}

sfiber_time sf_hooked_enter(struct sf_hooked_call *call)
{
    sf_hold_begin(SF_HOLD_HOOKED_CALL);
    sf_asio_unlink(&call->asio_frames, call->is_loop);
    if (call->python_state)
        parked_python_state = call->python_state;
    call->cancelled = sfiber_cancelled();
    if (!call->cancelled)
        return call->deadline;
    sfiber_shield_begin();
    /* An event loop carries on after EINTR, so it spends its pause waiting for its events. */
    call->wants_eintr = sf_caller_accepts_only_eintr();
    return call->wants_eintr ? end_of_pause(call) : SFIBER_NOW;
}

/* Returns the error for a call that a cancel has ended. */
static int refuse_call(const struct sf_hooked_call *call, volatile struct sf_hooked_task *task)
{
    bool wants_eintr = call->cancelled ? call->wants_eintr : sf_caller_accepts_only_eintr();
    if (task->refusals && !wants_eintr) {
        sfiber_shield_begin();
        sfiber_sleep_until(end_of_pause(call));
        sfiber_shield_end();
    }
    if (task->refusals <= PAUSE_DOUBLINGS)
        task->refusals++;
    return wants_eintr ? -EINTR : -ECANCELED;
}

ssize_t sf_hooked_leave(struct sf_hooked_call *call, ssize_t result, int at_timeout)
{
    volatile struct sf_hooked_task *task = sf_hooked_task();
    if (call->cancelled)
        sfiber_shield_end();
    /* Before the deadline, -ETIMEDOUT is the connection's own error. */
    if (result == -ETIMEDOUT && call->cancelled)
        result = -ECANCELED;
    else if (result == -ETIMEDOUT && sfiber_now() >= call->deadline)
        result = at_timeout;
    if (result == -ECANCELED)
        result = refuse_call(call, task);
    if (call->python_state == parked_python_state)
        parked_python_state = NULL;
    sf_asio_relink(&call->asio_frames);
    sf_hold_end(task, SF_HOLD_HOOKED_CALL);
    errno = result < 0 ? (int)-result : call->saved_errno;
    return result < 0 ? -1 : result;
}

sfiber_time sf_deadline_after(const struct timespec *span)
{
    if (!span || span->tv_sec >= INT64_MAX / SF_SECOND)
        return SFIBER_NEVER;
    return sfiber_after_ns(span->tv_sec * SF_SECOND + span->tv_nsec);
}

struct timespec sf_time_left(sfiber_time deadline)
{
    sfiber_time now = sfiber_now();
    return sf_timespec(deadline > now ? deadline - now : 0);
}
