/* What broke a connection is reported, and lasts. */
#include <netinet/tcp.h>
#include <sys/syscall.h>

#include "peers.h"

static void assert_broken_by(sfiber_tls *tls, int error, const char *cause)
{
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(as_int(read_one_byte(tls)), error);
    ck_assert_int_eq(sfiber_tls_write(tls, "x", 1, SFIBER_NEVER), error);
    ck_assert_str_eq(sfiber_tls_strerror(tls, error), cause);
}

static ssize_t write_until_stopped(sfiber_tls *tls, sfiber_time deadline)
{
    static const char block[16384];
    ssize_t count;
    do
        count = sfiber_tls_write(tls, block, sizeof block, deadline);
    while (count > 0);
    return count;
}

/* The server reads nothing, so the client's kernel gives up. The kernel says so to one call. */
TASK_TEST(the_kernels_timeout_is_neither_a_deadline_nor_an_end, .workers = 2)
{
    bool writes = variant & 1, late = variant & 2, shared = variant & 4;
    struct peers peers = connected_peers(1, TCP);
    SSL_set_options(sfiber_tls_ssl(peers.client), SSL_OP_IGNORE_UNEXPECTED_EOF);
    sfiber_task *reader = shared ? start_on(1, read_one_byte, peers.client) : NULL;
    setsockopt(peers.server_fd, SOL_SOCKET, SO_RCVBUF, &(int){32768}, sizeof(int));
    setsockopt(peers.client_fd, SOL_SOCKET, SO_SNDBUF, &(int){1 << 20}, sizeof(int));
    fill_up(peers.client_fd);
    setsockopt(peers.client_fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){100}, sizeof(int));
    if (late)
        ck_assert(sfiber_wait_fd(peers.client_fd, POLLIN, SFIBER_NEVER) & POLLHUP);

    char byte;
    sfiber_time deadline = late ? SFIBER_NOW : SFIBER_NEVER;
    ssize_t result = writes ? write_until_stopped(peers.client, deadline)
                            : sfiber_tls_read(peers.client, &byte, 1, deadline);
    if (shared)
        ck_assert_int_eq(finish(reader), -EHOSTUNREACH);
    ck_assert(result == -EHOSTUNREACH || (shared && result == -EPIPE));
    assert_broken_by(peers.client, -EHOSTUNREACH, "the peer stopped answering");
    free_peers(&peers);
}

static void *write_for_ever(void *tls)
{
    return as_pointer(write_until_stopped(tls, SFIBER_NEVER));
}

TASK_TEST(a_reset_that_a_writer_takes_is_no_end_for_a_reader, .workers = 3)
{
    struct peers peers = make_contexts(1);
    SSL_CTX_set_options(peers.client_context, SSL_OP_IGNORE_UNEXPECTED_EOF);
    for (int round = 0; round < 20; round++) {
        make_connections(&peers, TCP);
        ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
        sfiber_task *writer = start_on(1, write_for_ever, peers.client);
        sfiber_task *reader = start_on(2, read_one_byte, peers.client);
        /* This resets it. ThreadSanitizer takes libc's connect() for a new descriptor. */
        ck_assert_int_eq(
            syscall(SYS_connect, peers.server_fd, &(struct sockaddr){AF_UNSPEC, {0}}, 16), 0);
        ck_assert_int_eq(finish(reader), -ECONNRESET);
        ck_assert_int_lt(finish(writer), 0);
    }
    free_peers(&peers);
}

/* Since OpenSSL 3.2 the newest error here is "record layer failure". */
TASK_TEST(a_damaged_record_is_named_as_the_cause, .workers = 1)
{
    static const char forged[45] = "\x17\x03\x03\x00\x28";
    struct peers peers = connected_peers(variant, UNIX_STREAM);
    ck_assert_int_eq(sfiber_write(peers.client_fd, forged, sizeof forged, SFIBER_NEVER), 45);
    assert_broken_by(peers.server, -EPROTO, "decryption failed or bad record mac");
    free_peers(&peers);
}

/* As OpenSSL 3.5 does, for the sake of those who test with an older one. */
static void wrap_error(const SSL *ssl, int event, int value)
{
    (void)ssl, (void)value;
    if (event == SSL_CB_WRITE_ALERT) {
        ERR_raise(ERR_LIB_SSL, ERR_R_EVP_LIB);
        ERR_raise(ERR_LIB_SSL, 313);
    }
}

TASK_TEST(errors_that_only_pass_a_cause_on_do_not_hide_it, .workers = 1)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    SSL_set_info_callback(sfiber_tls_ssl(peers.server), SFIBER_CALLBACK(wrap_error));
    assert_writes(peers.client_fd, "\x17\x03\x03\x7f\x7f");
    ck_assert_int_eq(as_int(read_one_byte(peers.server)), -EPROTO);
    ck_assert_ptr_nonnull(strstr(sfiber_tls_strerror(peers.server, -EPROTO), "too long"));
    free_peers(&peers);
}

void add_failure_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_kernels_timeout_is_neither_a_deadline_nor_an_end, 0, 6);
    tcase_add_test(tests, a_reset_that_a_writer_takes_is_no_end_for_a_reader);
    tcase_add_loop_test(tests, a_damaged_record_is_named_as_the_cause, 0, 2);
    tcase_add_test(tests, errors_that_only_pass_a_cause_on_do_not_hide_it);
}
