/* Each call is atomic against other tasks that use the same descriptor. */
#include <sys/mman.h>

#include "io/helpers.h"

enum {
    RECORD = 150001, /* more than any buffer here holds */
    TASKS = 4,
    RECORDS_EACH = 8
};

static int ends[2];

static void open_narrow_pair(enum kind kind)
{
    make_pair(kind, ends);
    setsockopt(ends[1], SOL_SOCKET, SO_SNDBUF, &(int){16384}, sizeof(int));
    setsockopt(ends[0], SOL_SOCKET, SO_RCVBUF, &(int){32768}, sizeof(int));
}

static bool is_uniform(const char *bytes, size_t len)
{
    return memcmp(bytes, bytes + 1, len - 1) == 0;
}

static void read_record(char *record)
{
    for (ssize_t done = 0, got; done < RECORD; done += got) {
        got = sfiber_read(ends[0], record + done, RECORD - done, SFIBER_NEVER);
        if (got <= 0)
            ck_abort_msg("read: %zd", got);
    }
}

/* Each number has a call of its own. */
static void *write_records(void *number)
{
    char *record = malloc(RECORD);
    memset(record, 'a' + as_int(number), RECORD);
    int file = memfd_create("record", 0);
    ck_assert_int_eq(write(file, record, RECORD), RECORD);
    struct iovec halves[] = {{record, 70000}, {record, RECORD - 70000}};
    for (int i = 0; i < RECORDS_EACH; i++) {
        ssize_t put;
        if (as_int(number) == 2)
            put = sfiber_writev(ends[1], halves, 2, SFIBER_NEVER);
        else if (as_int(number) == 3)
            put = sfiber_sendfile(ends[1], file, &(off_t){0}, RECORD, SFIBER_NEVER);
        else
            put = sfiber_write(ends[1], record, RECORD, SFIBER_NEVER);
        ck_assert_int_eq(put, RECORD);
    }
    sfiber_close(file);
    free(record);
    return NULL;
}

TASK_TEST(whole_writes_do_not_interleave, .workers = 2)
{
    static char record[RECORD];
    sfiber_task *writers[TASKS];
    open_narrow_pair(variant);
    if (variant == TCP)
        fcntl(ends[1], F_SETFL, O_NONBLOCK);
    for (int i = 0; i < TASKS; i++)
        writers[i] = start_on(i % 2, write_records, as_pointer(i));
    for (int i = 0; i < TASKS * RECORDS_EACH; i++) {
        read_record(record);
        ck_assert_msg(is_uniform(record, RECORD), "record %d is mixed", i);
    }
    for (int i = 0; i < TASKS; i++)
        finish(writers[i]);
    close_pair(ends);
}

static void *receive_records(void *arg)
{
    char *record = malloc(RECORD);
    for (int i = 0; i < RECORDS_EACH; i++) {
        ck_assert_int_eq(sfiber_recv(ends[0], record, RECORD, MSG_WAITALL, SFIBER_NEVER), RECORD);
        ck_assert(is_uniform(record, RECORD));
    }
    free(record);
    return arg;
}

TASK_TEST(reads_that_wait_for_all_do_not_interleave, .workers = 2)
{
    static char record[RECORD];
    sfiber_task *readers[TASKS];
    open_narrow_pair(variant);
    for (int i = 0; i < TASKS; i++)
        readers[i] = start_on(i % 2, receive_records, NULL);
    for (int i = 0; i < TASKS * RECORDS_EACH; i++) {
        memset(record, i, RECORD);
        ck_assert_int_eq(sfiber_write(ends[1], record, RECORD, SFIBER_NEVER), RECORD);
    }
    for (int i = 0; i < TASKS; i++)
        finish(readers[i]);
    close_pair(ends);
}

static void *write_one_record(void *arg)
{
    static const char zeros[RECORD];
    (void)arg;
    return as_pointer(sfiber_write(ends[1], zeros, RECORD, SFIBER_NEVER));
}

/* Makes room with no task switch, so that a writer of this worker cannot use it yet. */
static void take_what_is_there(size_t *taken)
{
    static char bytes[RECORD];
    ssize_t got = read(ends[0], bytes, RECORD - *taken);
    ck_assert(got > 0 && bytes[0] == 0 && is_uniform(bytes, got));
    *taken += got;
}

TASK_TEST(nothing_slips_into_a_write_that_has_room_again, .workers = 1)
{
    size_t taken = 0;
    open_narrow_pair(variant);
    sfiber_task *holder = start_on(0, write_one_record, NULL);
    take_what_is_there(&taken);
    ck_assert_int_eq(sfiber_write(ends[1], "!", 1, SFIBER_NOW), -ETIMEDOUT);
    while (taken < RECORD) {
        ck_assert_int_eq(sfiber_wait_fd(ends[0], POLLIN, SFIBER_NEVER), POLLIN);
        take_what_is_there(&taken);
    }
    ck_assert_int_eq(finish(holder), RECORD);
    close_pair(ends);
}

static void *write_a_mark(void *mark)
{
    return as_pointer(sfiber_write(ends[1], mark, 1, SFIBER_NEVER));
}

TASK_TEST(a_queued_writer_keeps_its_deadline_and_its_place, .workers = 2)
{
    static char record[RECORD];
    open_narrow_pair(UNIX_STREAM);
    sfiber_task *holder = start_on(variant, write_one_record, NULL);
    sfiber_task *first = start_on(0, write_a_mark, "1");
    sfiber_task *cancelled = start_on(1, write_a_mark, "!");
    sfiber_task *second = start_on(0, write_a_mark, "2");

    sfiber_time deadline = soon();
    ck_assert_int_eq(sfiber_write(ends[1], "!", 1, deadline), -ETIMEDOUT);
    ck_assert_int_ge(sfiber_now(), deadline);
    ck_assert_int_eq(sfiber_write(ends[1], "!", 1, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_send(ends[1], "!", 1, MSG_DONTWAIT, SFIBER_NEVER), -EAGAIN);
    sfiber_cancel(cancelled);
    ck_assert_int_eq(finish(cancelled), -ECANCELED);

    read_record(record);
    ck_assert(is_uniform(record, RECORD));
    ck_assert_int_eq(finish(holder) + finish(first) + finish(second), RECORD + 2);
    assert_reads(ends[0], "12");
    close_pair(ends);
}

static void *write_a_record_and_marks(void *arg)
{
    write_one_record(NULL);
    write_a_mark("a");
    write_a_mark("b");
    return arg;
}

/* The holder's later writes need no wait, so it could make them before the queue has run. */
TASK_TEST(queued_writers_are_served_in_order, .workers = 2)
{
    static char record[RECORD];
    char order[7] = "";
    sfiber_task *writers[4];
    open_narrow_pair(UNIX_STREAM);
    writers[0] = start_on(0, write_a_record_and_marks, NULL);
    for (int i = 1; i < 4; i++)
        writers[i] = start_on(variant * i % 2, write_a_mark, &"0123"[i]);
    read_record(record);
    ck_assert_int_eq(sfiber_recv(ends[0], order, 5, MSG_WAITALL, SFIBER_NEVER), 5);
    ck_assert_str_eq(order, "123ab");
    for (int i = 0; i < 4; i++)
        finish(writers[i]);
    close_pair(ends);
}

TASK_TEST(a_close_ends_the_queue_and_a_cancel_passes_the_turn_on, .workers = 2)
{
    char piece[4096];
    open_narrow_pair(UNIX_STREAM);
    sfiber_task *holder = start_on(0, write_one_record, NULL);
    sfiber_task *queued = start_on(1, write_a_mark, "1");
    if (variant)
        sfiber_cancel(holder);
    else
        sfiber_close(ends[1]);
    intptr_t sent = finish(holder);
    ck_assert(sent > 0 && sent < RECORD);
    for (intptr_t left = sent + variant; left > 0;)
        left -= sfiber_read(ends[0], piece, sizeof piece, SFIBER_NEVER);
    ck_assert_int_eq(finish(queued), variant ? 1 : -EBADF);
    sfiber_close(ends[0]);
    ck_assert_int_eq(sfiber_close(ends[1]), variant ? 0 : -EBADF);
}

static void *write_until_cancelled(void *arg)
{
    while (as_int(write_one_record(NULL)) == RECORD)
        continue;
    return arg;
}

TASK_TEST(a_writer_that_never_pauses_does_not_starve_another, .workers = 1)
{
    static char record[RECORD];
    open_narrow_pair(UNIX_STREAM);
    sfiber_task *greedy = start_on(0, write_until_cancelled, NULL);
    sfiber_task *modest = start_on(0, write_a_mark, "1");
    int records = 0;
    do
        read_record(record);
    while (record[0] != '1' && ++records < 10);
    ck_assert_int_le(records, 2);
    sfiber_cancel(greedy);
    ck_assert_int_eq(finish(greedy) + finish(modest), 1);
    close_pair(ends);
}

TASK_TEST(a_writer_stranded_by_plain_close_does_not_hold_up_the_next_owner, .workers = 2)
{
    int fresh[2];
    open_narrow_pair(UNIX_STREAM);
    sfiber_task *stranded = start_on(variant, write_one_record, NULL);
    close(ends[1]);
    close(ends[0]);
    make_pair(UNIX_STREAM, fresh);
    ck_assert_int_eq(fresh[1], ends[1]);
    assert_writes(fresh[1], "new");
    assert_reads(fresh[0], "new");
    ck_assert_int_lt(finish(stranded), RECORD);
    close_pair(fresh);
}

static int bind_to_any_name(struct sockaddr_storage *name, socklen_t *len)
{
    int fd = make_socket(AF_UNIX, SOCK_DGRAM);
    *name = (struct sockaddr_storage){.ss_family = AF_UNIX};
    *len = sizeof *name;
    ck_assert_int_eq(bind(fd, (struct sockaddr *)name, sizeof name->ss_family), 0);
    ck_assert_int_eq(getsockname(fd, (struct sockaddr *)name, len), 0);
    return fd;
}

static struct sockaddr_storage names[2];
static socklen_t name_lens[2];

static ssize_t send_to(int fd, int receiver, sfiber_time deadline)
{
    return sfiber_sendto(fd, "x", 1, 0, (struct sockaddr *)&names[receiver], name_lens[receiver],
                         deadline);
}

static void *send_to_first(void *fd)
{
    return as_pointer(send_to(as_int(fd), 0, SFIBER_NEVER));
}

TASK_TEST(a_datagram_for_a_full_receiver_holds_up_no_other, .workers = 1)
{
    for (int i = 0; i < 2; i++)
        ends[i] = bind_to_any_name(&names[i], &name_lens[i]);
    for (ssize_t sent = 1; sent == 1;) {
        int other = make_socket(AF_UNIX, SOCK_DGRAM);
        sent = send_to(other, 0, SFIBER_NOW);
        sfiber_close(other);
    }
    int fd = make_socket(AF_UNIX, SOCK_DGRAM);
    sfiber_task *blocked = start_on(0, send_to_first, as_pointer(fd));
    ck_assert_int_eq(send_to(fd, 1, SFIBER_NOW), 1);
    sfiber_close(fd);
    ck_assert_int_eq(finish(blocked), -EBADF);
    close_pair(ends);
}

enum {
    FILE_RECORD = 12000,
    FILE_RECORDS = 200
};

static atomic_int times_read[FILE_RECORDS];

static void *read_file_records(void *fd)
{
    char *record = malloc(FILE_RECORD);
    ssize_t got;
    while ((got = sfiber_read(as_int(fd), record, FILE_RECORD, SFIBER_NEVER)) == FILE_RECORD) {
        if (!is_uniform(record, FILE_RECORD))
            ck_abort_msg("a record is torn");
        times_read[(unsigned char)record[0]]++;
    }
    free(record);
    return as_pointer(got);
}

/* Without read-ahead, most records of a cold file begin in a page that is in memory and go on in
 * one that is not. The variants share one descriptor or its duplicates, with a cold or warm file.
 */
TASK_TEST(readers_of_one_file_get_each_record_whole_and_once, .workers = 2)
{
    static char record[FILE_RECORD];
    sfiber_task *readers[TASKS];
    int file = make_file(0), fds[TASKS];
    for (int i = 0; i < FILE_RECORDS; i++) {
        memset(record, i, sizeof record);
        ck_assert_int_eq(pwrite(file, record, sizeof record, i * FILE_RECORD), sizeof record);
    }
    if (variant & 1) {
        fdatasync(file);
        posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED);
        posix_fadvise(file, 0, 0, POSIX_FADV_RANDOM);
    }
    for (int i = 0; i < TASKS; i++) {
        fds[i] = variant & 2 ? dup(file) : file;
        sfiber_attr attr = {.worker = SFIBER_ON_WORKER(i % 2)};
        ck_assert_int_eq(sfiber_spawn(&readers[i], &attr, read_file_records, as_pointer(fds[i])),
                         0);
    }
    for (int i = 0; i < TASKS; i++) {
        ck_assert_int_eq(finish(readers[i]), 0);
        if (fds[i] != file)
            sfiber_close(fds[i]);
    }
    for (int i = 0; i < FILE_RECORDS; i++)
        ck_assert_int_eq(times_read[i], 1);
    ck_assert_int_eq(lseek(file, 0, SEEK_CUR), FILE_RECORDS * FILE_RECORD);
    sfiber_close(file);
}

enum {
    APPENDS_EACH = 300
};

static void *append_records(void *file)
{
    static const char record[FILE_RECORD];
    for (int i = 0; i < APPENDS_EACH; i++)
        if (sfiber_write(as_int(file), record, sizeof record, SFIBER_NEVER) != sizeof record)
            ck_abort_msg("a write failed");
    return NULL;
}

/* The kernel does not lock the position of a memfd. */
TASK_TEST(writers_of_one_file_do_not_overwrite_each_other, .workers = 2)
{
    sfiber_task *writers[TASKS];
    int file = memfd_create("journal", 0);
    for (int i = 0; i < TASKS; i++)
        writers[i] = start_on(i % 2, append_records, as_pointer(file));
    for (int i = 0; i < TASKS; i++)
        finish(writers[i]);
    ck_assert_int_eq(lseek(file, 0, SEEK_END), TASKS * APPENDS_EACH * FILE_RECORD);
    sfiber_close(file);
}

static void *send_from_position(void *file)
{
    return as_pointer(sfiber_sendfile(ends[1], as_int(file), NULL, RECORD, SFIBER_NEVER));
}

TASK_TEST(senders_of_one_file_share_its_position, .workers = 2)
{
    int file = make_file(2 * RECORD);
    open_narrow_pair(UNIX_STREAM);
    sfiber_task *first = start_on(0, send_from_position, as_pointer(file));
    sfiber_task *second = start_on(1, send_from_position, as_pointer(file));
    sfiber_task *reader = start_on(0, read_pattern, as_pointer(ends[0]));
    ck_assert_int_eq(finish(first) + finish(second), 2 * RECORD);
    close_pair((int[]){ends[1], file});
    ck_assert_int_eq(finish(reader), 2 * RECORD);
    sfiber_close(ends[0]);
}

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, whole_writes_do_not_interleave, 0, TERMINAL);
    tcase_add_loop_test(tests, nothing_slips_into_a_write_that_has_room_again, 0, TERMINAL);
    tcase_add_loop_test(tests, reads_that_wait_for_all_do_not_interleave, 0, PIPE);
    tcase_add_loop_test(tests, a_queued_writer_keeps_its_deadline_and_its_place, 0, 2);
    tcase_add_loop_test(tests, queued_writers_are_served_in_order, 0, 2);
    tcase_add_loop_test(tests, a_close_ends_the_queue_and_a_cancel_passes_the_turn_on, 0, 2);
    tcase_add_test(tests, a_writer_that_never_pauses_does_not_starve_another);
    tcase_add_loop_test(tests, a_writer_stranded_by_plain_close_does_not_hold_up_the_next_owner, 0,
                        2);
    tcase_add_test(tests, a_datagram_for_a_full_receiver_holds_up_no_other);
    tcase_add_loop_test(tests, readers_of_one_file_get_each_record_whole_and_once, 0, 4);
    tcase_add_test(tests, writers_of_one_file_do_not_overwrite_each_other);
    tcase_add_test(tests, senders_of_one_file_share_its_position);
}
