/* splice() and its kin wait for the ends that the kernel would wait for, and for no others. */
#include <sys/sendfile.h>

#include "hooks/twice.h"

enum {
    PAGE = 4096,
};

static void fill_to_the_brim(int fd)
{
    static const char page[PAGE];
    fcntl(fd, F_SETFL, O_NONBLOCK);
    while (write(fd, page, sizeof page) > 0)
        continue;
    fcntl(fd, F_SETFL, 0);
}

/* Reads to the end, and returns how many bytes were not zero. */
static void *count_marks(void *fd)
{
    char bytes[PAGE];
    intptr_t marks = 0;
    for (ssize_t got; (got = read(as_int(fd), bytes, sizeof bytes)) > 0;) {
        while (got--)
            marks += bytes[got] != 0;
    }
    return as_pointer(marks);
}

static void assert_hello(int fd)
{
    char text[8] = "";
    ck_assert_int_eq(read(fd, text, sizeof text), 5);
    ck_assert_str_eq(text, "hello");
}

/* Neither the flag nor the pipe's mode says anything about a TCP socket. */
TWICE_TEST(a_blocking_socket_is_waited_for_as_a_source)
{
    int source[2], sink[2];
    make_pair(TCP, source);
    make_pair(PIPE, sink);
    fcntl(sink[1], F_SETFL, variant == 2 ? O_NONBLOCK : 0);
    struct partner writer = start_partner(say_hello, as_pointer(source[1]));
    ssize_t moved = variant == 3 ? sendfile(sink[1], source[0], NULL, 100)
                                 : splice(source[0], NULL, sink[1], NULL, 100,
                                          variant == 1 ? SPLICE_F_NONBLOCK : 0);
    ck_assert_int_eq(moved, 5);
    assert_hello(sink[0]);
    finish_partner(writer);
    close_pair(source);
    close_pair(sink);
}

TWICE_TEST(a_blocking_socket_gets_all_that_the_pipe_has)
{
    static char marks[12 * PAGE];
    int source[2], sink[2];
    make_pair(PIPE, source);
    make_pair(variant % 2 ? TCP : UNIX_STREAM, sink);
    setsockopt(sink[1], SOL_SOCKET, SO_SNDBUF, &(int){4 * PAGE}, sizeof(int));
    memset(marks, 1, sizeof marks);
    ck_assert_int_eq(write(source[1], marks, sizeof marks), sizeof marks);
    fcntl(source[0], F_SETFL, variant / 2 == 2 ? O_NONBLOCK : 0);
    fill_to_the_brim(sink[1]);
    struct partner reader = start_partner(count_marks, as_pointer(sink[0]));
    ck_assert_int_eq(splice(source[0], NULL, sink[1], NULL, 2 * sizeof marks,
                            variant / 2 == 1 ? SPLICE_F_NONBLOCK : 0),
                     sizeof marks);
    shutdown(sink[1], SHUT_WR);
    ck_assert_int_eq(finish_partner(reader), sizeof marks);
    close_pair(source);
    close_pair(sink);
}

static ssize_t copy_between_pipes(int form, int in, int out, unsigned flags)
{
    return form ? tee(in, out, 100, flags) : splice(in, NULL, out, NULL, 100, flags);
}

TWICE_TEST(pipes_are_waited_for_in_turn)
{
    int source[2], sink[2];
    make_pair(PIPE, source);
    make_pair(PIPE, sink);
    fill_to_the_brim(sink[1]);
    struct partner writer = start_partner(say_hello, as_pointer(source[1]));
    struct partner reader = start_partner(count_marks, as_pointer(sink[0]));
    ck_assert_int_eq(copy_between_pipes(variant, source[0], sink[1], 0), 5);
    close(sink[1]);
    ck_assert_int_eq(finish_partner(reader), 5);
    finish_partner(writer);
    close(sink[0]);
    close_pair(source);
}

TWICE_TEST(vmsplice_waits_for_input_and_for_room)
{
    char text[8] = "";
    int ends[2];
    make_pair(PIPE, ends);
    assert_fails(vmsplice(ends[0], &(struct iovec){text, 8}, 1, SPLICE_F_NONBLOCK), EAGAIN);
    struct partner writer = start_partner(say_hello, as_pointer(ends[1]));
    ck_assert_int_eq(vmsplice(ends[0], &(struct iovec){text, 8}, 1, 0), 5);
    finish_partner(writer);

    fill_to_the_brim(ends[1]);
    struct partner reader = start_partner(count_marks, as_pointer(ends[0]));
    ck_assert_int_eq(vmsplice(ends[1], &(struct iovec){text, 5}, 1, 0), 5);
    close(ends[1]);
    ck_assert_int_eq(finish_partner(reader), 5);
    close(ends[0]);
}

TWICE_TEST(what_the_kernel_answers_at_once_is_not_waited_for)
{
    int empty[2], other[2], tcp[2], local[2];
    make_pair(PIPE, empty);
    make_pair(PIPE, other);
    make_pair(TCP, tcp);
    make_pair(UNIX_STREAM, local);
    fill_to_the_brim(local[1]);
    assert_fails(splice(tcp[0], NULL, local[1], NULL, 1, 0), EINVAL);
    assert_fails(splice(empty[0], &(off_t){0}, tcp[0], NULL, 1, 0), ESPIPE);
    assert_fails(splice(empty[0], NULL, other[0], NULL, 1, 0), EBADF);
    assert_fails(splice(empty[0], NULL, empty[1], NULL, 1, 0), EINVAL);
    assert_fails(splice(empty[0], NULL, local[1], NULL, 1, SPLICE_F_NONBLOCK), EAGAIN);
    assert_fails(splice(local[1], NULL, empty[1], NULL, 1, SPLICE_F_NONBLOCK), EAGAIN);
    assert_fails(tee(tcp[0], empty[1], 1, 0), EINVAL);
    assert_fails(copy_file_range(empty[0], NULL, other[1], NULL, 1, 0), EINVAL);

    /* One pipe's mode holds for both. */
    fcntl(other[1], F_SETFL, O_NONBLOCK);
    for (int form = 0; form < 2; form++)
        assert_fails(copy_between_pipes(form, empty[0], other[1], 0), EAGAIN);
    fill_to_the_brim(other[1]);
    assert_fails(splice(tcp[0], NULL, other[1], NULL, 1, SPLICE_F_NONBLOCK), EAGAIN);

    close(empty[1]);
    ck_assert_int_eq(splice(empty[0], NULL, local[1], NULL, 1, 0), 0);
    close(empty[0]);
    close_pair(other);
    close_pair(tcp);
    close_pair(local);
}

static int copied[2];

static void *copy_once(void *form)
{
    return as_pointer(copy_between_pipes(as_int(form), copied[0], copied[1], 0) < 0 ? errno : 0);
}

/* The sink is replaced while the call waits for its source. */
TASK_TEST(a_copy_spares_the_next_owner_of_its_other_end, .workers = 1)
{
    int source[2], sink[2], next[2];
    make_pair(PIPE, source);
    make_pair(variant == 2 ? TCP : PIPE, sink);
    make_pair(variant == 2 ? TCP : PIPE, next);
    copied[0] = source[0];
    copied[1] = sink[1];
    sfiber_task *copier = start_on(0, copy_once, as_pointer(variant == 1));
    dup2(next[1], sink[1]);
    assert_writes(source[1], "hello");
    ck_assert_int_eq(finish(copier), EBADF);
    assert_hello(source[0]);
    close_pair(source);
    close_pair(sink);
    close_pair(next);
}

void add_tests(TCase *tests)
{
    add_twice(tests, a_blocking_socket_is_waited_for_as_a_source, 4);
    add_twice(tests, a_blocking_socket_gets_all_that_the_pipe_has, 6);
    add_twice(tests, pipes_are_waited_for_in_turn, 2);
    add_twice(tests, vmsplice_waits_for_input_and_for_room, 1);
    add_twice(tests, what_the_kernel_answers_at_once_is_not_waited_for, 1);
    tcase_add_loop_test(tests, a_copy_spares_the_next_owner_of_its_other_end, 0, 3);
}
