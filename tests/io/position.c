/* Another reader of a growing file steps in between any two system calls of a read. */
#include <sys/syscall.h>

#include "io/helpers.h"

enum {
    FILE_MAX = 256, /* each byte holds its own offset */
    STEPS = 5,      /* chances for the rival in one read */
    SCRIPTS = 1 << 2 * STEPS
};

static int file = -1, written, times_read[FILE_MAX];
static unsigned script; /* two bits for each step: whether the file grows, and the rival reads */
static int steps_taken;

static void grow(int by)
{
    for (int i = 0; i < by; i++, written++)
        if (pwrite(file, &(unsigned char){written}, 1, written) != 1)
            ck_abort_msg("the file cannot grow");
}

static ssize_t note(const unsigned char *bytes, ssize_t got)
{
    ck_assert_int_ge(got, 0);
    for (ssize_t i = 0; i < got; i++) {
        if (bytes[i] != bytes[0] + i)
            ck_abort_msg("a read is torn");
        times_read[bytes[i]]++;
    }
    return got;
}

static ssize_t read_as_rival(void)
{
    unsigned char bytes[3];
    return note(bytes, read(file, bytes, sizeof bytes));
}

static void take_a_step(int fd)
{
    if (fd != file)
        return;
    if (script & 1)
        grow(7);
    if (script & 2)
        read_as_rival();
    script >>= 2;
    steps_taken++;
}

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's names are reserved.
 */
off_t lseek(int fd, off_t offset, int whence)
{
    take_a_step(fd);
    off_t result = syscall(SYS_lseek, fd, offset, whence);
    take_a_step(fd);
    return result;
}

/* So that a read from the page cache is tried on any file system, with the rival just behind. */
/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name) */
ssize_t preadv2(int fd, const struct iovec *iov, int count, off_t offset, int flags)
{
    (void)flags;
    ssize_t got = preadv(fd, iov, count, offset);
    take_a_step(fd);
    return got;
}

TASK_TEST(no_byte_is_lost_or_read_twice, .workers = 1)
{
    for (unsigned each = 0; each < SCRIPTS; each++) {
        unsigned char bytes[16];
        int fd = make_file(0);
        memset(times_read, 0, sizeof times_read);
        file = fd;
        written = 0;
        script = each;
        grow(4);
        note(bytes, sfiber_read(file, bytes, sizeof bytes, SFIBER_NEVER));
        while (read_as_rival())
            continue;
        for (int i = 0; i < written; i++)
            if (times_read[i] != 1)
                ck_abort_msg("script %u: byte %d was read %d times", each, i, times_read[i]);
        file = -1;
        sfiber_close(fd);
    }
    ck_assert_int_gt(steps_taken, 0);
}

void add_tests(TCase *tests)
{
    tcase_add_test(tests, no_byte_is_lost_or_read_twice);
}
