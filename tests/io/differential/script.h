/* Random steps on the two ends of a medium. A script depends on nothing but its arguments. */
#ifndef TESTS_IO_DIFFERENTIAL_SCRIPT_H
#define TESTS_IO_DIFFERENTIAL_SCRIPT_H

#include <stdint.h>

#include "io/differential/differential.h"

enum {
    STEPS = 32,
    SMALL_MAX = 6000, /* as many of these as a script has fit in any buffer of a socket */
    FLOOD = 300000,   /* fits in no buffer */
};

enum op {
    OP_READ,
    OP_READV,
    OP_RECV,
    OP_RECVFROM,
    OP_RECVMSG,
    OP_PREAD,
    OP_SPLICE_IN,
    OP_ACCEPT,
    OP_POLL_IN,
    OP_WRITE,
    OP_WRITEV,
    OP_SEND,
    OP_SENDTO,
    OP_SENDMSG,
    OP_PWRITE,
    OP_SENDFILE,
    OP_SPLICE_OUT,
    OP_CONNECT,
    OP_POLL_OUT,
    OP_CLOSE,
    OP_RESET,
    /* The director does these itself. */
    OP_SHUTDOWN,
    OP_FILL,
    OP_SEEK,
    OP_LISTEN,
    OP_OPTION,
    OP_MODE,
    OPS
};

enum patience {
    BLOCKS,
    TIMES_OUT,
    NEVER_BLOCKS
};

struct option_setting {
    const char *name;
    int level, option;
    int values[4]; /* seconds for a timeout; on or off for SO_LINGER, with no time */
    bool adds_control;
};

struct step {
    enum op op;
    int end;
    int worker;
    enum patience patience;
    int flags;      /* of the call; the `how` of shutdown(2); an option's value */
    size_t len;     /* of all buffers */
    size_t cuts[2]; /* where a vector divides them */
    off_t offset;   /* in the file, and in the payload */
    bool passes_fd;
    bool lacks_room; /* for more control data than one descriptor */
    bool even_if_closed;
    const struct option_setting *setting;
};

struct script {
    enum medium medium;
    bool reopens; /* end 0 is opened again, with `open_flags` */
    int open_flags;
    struct step steps[STEPS];
};

void write_script(struct script *script, enum medium medium, uint64_t seed, bool for_libc);

static inline bool has_listener(enum medium medium)
{
    return medium >= MEDIUM_TCP_LISTENER;
}

static inline bool is_socket(enum medium medium)
{
    return medium <= MEDIUM_UNIX_SEQPACKET || has_listener(medium);
}

static inline bool has_messages(enum medium medium)
{
    return medium == MEDIUM_UDP || medium == MEDIUM_UNIX_DGRAM || medium == MEDIUM_UNIX_SEQPACKET;
}

static inline bool takes_bytes(enum op op)
{
    return op < OP_ACCEPT;
}

static inline bool gives_bytes(enum op op)
{
    return op >= OP_WRITE && op < OP_CONNECT;
}

static inline bool has_flags(enum op op)
{
    return (op >= OP_RECV && op <= OP_RECVMSG) || (op >= OP_SEND && op <= OP_SENDMSG);
}

#endif
