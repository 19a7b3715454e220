/*
 * Catches signals for all runtimes, whatever the masks of the program's threads. A signal that some
 * thread leaves unblocked reaches our handler, which stores it and rings an eventfd. One that all
 * of them block stays pending, and makes a signalfd ready. Neither descriptor is ever read: their
 * edges tell every waiting worker to look.
 */
#ifndef SF_PROCESS_CATCHER_H
#define SF_PROCESS_CATCHER_H

#include <signal.h>
#include <stdbool.h>
#include <stddef.h>

/* A runtime joins, notes its stop, and leaves. The last to leave puts the earlier actions back. */
int sf_catcher_join(void);
void sf_catcher_leave(void);

/* If no other runtime runs on, those of `numbers` that have come so far are never given up. */
void sf_catcher_note_stop(const int *numbers, size_t count);

/* The two descriptors. */
int sf_catcher_bell(void);
int sf_catcher_pending(void);

/* Catches `set` from now on. Returns the number of a signal, 0 if there is none, or -errno. */
int sf_catcher_take(const sigset_t *set, siginfo_t *info);

/* How often one caller has seen the same signal untaken. It begins as zeroes. */
struct sf_sighting {
    unsigned long arrival;
    unsigned looks;
};

/*
 * If every runtime has stopped, and the signal has since lain untaken for `looks` of these calls
 * with `seen`, drops it, puts its earlier action back and returns true.
 */
bool sf_catcher_give_up_if_untaken(int number, struct sf_sighting *seen, unsigned looks);

#endif
