/* Tasks write records at a shared position, and others read them back, each record once. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "stress/scenes/connections.h"
#include "stress/scenes/scenes.h"

enum {
    MOST_WRITERS = 4,
    MOST_RECORDS = 6, /* of each writer */
    RECORD_SIZE = 64,
};

struct journal {
    int fd;
    bool written[MOST_WRITERS * MOST_RECORDS];
    atomic_int read[MOST_WRITERS * MOST_RECORDS];
};

static const char text[] = "a file that lasts for the whole test";
static char path[32];

/* An open that was given up may run at any later time. */
void prepare_files(void)
{
    int fd = memfd_create("stress", 0);

    verify_eq(write(fd, text, sizeof text), sizeof text);
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
}

static void send_file(struct actor *self, int fd)
{
    struct connection ends = open_connection(self, UNIX_SOCKETS);
    char bytes[2 * sizeof text];
    off_t offset = 0;
    int count = PERSIST(self, sfiber_sendfile, ends.near, fd, &offset, sizeof text);

    verify_eq(offset, succeeded(count) ? sizeof text : 0);
    verify_eq(recv(ends.far, bytes, sizeof bytes, MSG_DONTWAIT), offset ? offset : -1);
    verify_eq(memcmp(bytes, text, (size_t)offset), 0);
    discard(self, ends.near);
    discard(self, ends.far);
}

static void open_and_send(struct actor *self)
{
    int fd = PERSIST(self, sfiber_open, path, O_RDONLY, 0);

    if (succeeded(fd)) {
        send_file(self, fd);
        discard(self, fd);
    }
}

static void write_records(struct actor *self)
{
    struct journal *journal = self->scene;
    unsigned char record[RECORD_SIZE];

    for (int i = below(self, MOST_RECORDS); i >= 0; i--) {
        int number = self->index * MOST_RECORDS + i;

        memset(record, number, sizeof record);

        int count = WAIT(self, sfiber_write, journal->fd, record, sizeof record);

        journal->written[number] = !is_transient(count) && succeeded(count);
        verify(count < 0 || count == RECORD_SIZE);
    }
}

static void read_records(struct actor *self)
{
    struct journal *journal = self->scene;
    unsigned char record[RECORD_SIZE];

    for (int count; (count = PERSIST(self, sfiber_read, journal->fd, record, sizeof record));) {
        if (!succeeded(count))
            return;
        verify(count == RECORD_SIZE && record[0] < COUNT_OF(journal->read));
        verify_eq(memcmp(record, record + 1, RECORD_SIZE - 1), 0);
        add_to(journal->read[record[0]], 1);
        dawdle(self);
    }
}

/* The kernel does not lock the position of a memfd. */
static int open_journal(struct actor *lead)
{
    return one_in(lead, 2) ? memfd_create("journal", 0)
                           : open("/dev/shm", O_TMPFILE | O_RDWR, 0600);
}

void file_scene(struct actor *lead)
{
    struct journal journal = {.fd = open_journal(lead)};
    struct cast cast = {.lead = lead, .scene = &journal};
    struct actor last_reader = new_actor(lead, read_records, &journal);

    verify(journal.fd >= 0);
    for (int left = 1 + below(lead, MOST_WRITERS); left > 0; left--)
        cast_add(&cast, write_records, any_task(lead));
    cast_add(&cast, open_and_send, STEADY);
    cast_add(&cast, open_and_send, VICTIM);
    cast_finish(&cast);

    verify_eq(lseek(journal.fd, 0, SEEK_SET), 0);
    for (int left = 1 + below(lead, 3); left > 0; left--)
        cast_add(&cast, read_records, any_task(lead));
    cast_finish(&cast);
    sfiber_shield_begin();
    read_records(&last_reader);
    sfiber_shield_end();
    discard(lead, journal.fd);
    for (int number = 0; number < COUNT_OF(journal.read); number++)
        verify_eq(journal.read[number], journal.written[number]);
}
