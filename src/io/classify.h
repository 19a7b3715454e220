/* What the edges that a poller reports are worth, for each kind of descriptor. */
#ifndef SF_IO_CLASSIFY_H
#define SF_IO_CLASSIFY_H

enum sf_edges {
    SF_EDGES_UNKNOWN,
    SF_EDGES_HINT,    /* each tells a task to look; only EAGAIN shows that nothing is left */
    SF_EDGES_BATCH,   /* the same, but there is none for less input than SO_RCVLOWAT asks for */
    SF_EDGES_DRAIN,   /* like the last, and a read that falls short has left nothing */
    SF_EDGES_CONSUME, /* an event is told once, so the poller's own look would use it up */
};

/* Asks the kernel. Never SF_EDGES_UNKNOWN. */
enum sf_edges sf_classify(int fd);

#endif
