/* The descriptors of one play. */
#ifndef TESTS_IO_DIFFERENTIAL_STAGE_H
#define TESTS_IO_DIFFERENTIAL_STAGE_H

#include "io/differential/script.h"

struct stage {
    int ends[2];                     /* so high that nothing takes the number after a close */
    struct sockaddr_storage address; /* of a listener */
    socklen_t address_len;
    int props[STEPS + 3]; /* other descriptors, which last as long as the play */
    int prop_count;
};

void set_stage(struct stage *stage, const struct script *script);

/* The ends are the play's to close. */
void clear_stage(struct stage *stage);

/* Before a UDP end is closed: keeps its port, so that no stranger gets our datagrams. */
void keep_udp_port(struct stage *stage, int end);

/* Takes a place in the listener's backlog, if there is one. */
void add_client(struct stage *stage);

#endif
