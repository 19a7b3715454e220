#include "io/classify.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/kernel.h"

/* From the kernel's magic.h and perf_event.h, which a libc need not bring. */
#define PROC_MAGIC 0x9fa0
#define CGROUP2_MAGIC 0x63677270
#define ANONYMOUS_INODE_MAGIC 0x09041934
#define PERF_EVENT_ID _IOR('$', 7, uint64_t *)

/* Mount tables, swap areas, the host's name, pressure triggers and performance counters. */
static bool tells_events_once(int fd)
{
    struct statfs system;
    uint64_t id;
    if (fstatfs(fd, &system))
        return false;
    if (system.f_type == ANONYMOUS_INODE_MAGIC)
        return syscall(SYS_ioctl, fd, PERF_EVENT_ID, &id) == 0;
    return system.f_type == PROC_MAGIC || system.f_type == CGROUP2_MAGIC;
}

enum sf_edges sf_classify(int fd)
{
    /* Datagrams come one at a time, and Unix streams stop wherever control data was sent. */
    int value;
    if (getsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &value, &(socklen_t){sizeof value})) {
        if (errno == ENOTSOCK)
            return tells_events_once(fd) ? SF_EDGES_CONSUME : SF_EDGES_HINT;
        return sf_socket_option(fd, SO_DOMAIN) == AF_VSOCK ? SF_EDGES_BATCH : SF_EDGES_HINT;
    }
    /* An owner's handler of SIGURG takes urgent data unseen, and a read still stops at its mark. */
    return fcntl(fd, F_GETOWN) == 0 ? SF_EDGES_DRAIN : SF_EDGES_BATCH;
}
