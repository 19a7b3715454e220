/*
 * Interrupting a thread's system call without taking a signal from the program. glibc keeps one for
 * setuid() and its kin, which no thread can block or catch through libc. The first
 * pthread_create() installs its handler, which has SA_RESTART, and does nothing for a signal that
 * was queued as by sigqueue().
 */
#ifndef SF_HOOKS_INTERRUPT_H
#define SF_HOOKS_INTERRUPT_H

#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SF_INTERRUPT_SIGNAL (__SIGRTMIN + 1)

/* This has no effect while the user has too many signals queued, so callers try again. */
static inline void sf_interrupt_thread(pid_t thread)
{
    siginfo_t info = {.si_signo = SF_INTERRUPT_SIGNAL, .si_code = SI_QUEUE};
    syscall(SYS_rt_tgsigqueueinfo, getpid(), thread, SF_INTERRUPT_SIGNAL, &info);
}

#endif
