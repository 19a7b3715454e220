/* Who is let in, and what a handshake that fails reports. */
#include <netinet/tcp.h>

#include "peers.h"

static void assert_rejects(struct peers *peers, const char *name, const char *cause)
{
    char byte;
    ck_assert_int_eq(shake_hands(peers, name), -EKEYREJECTED);
    ck_assert_str_eq(sfiber_tls_strerror(peers->client, -EKEYREJECTED), cause);
    ck_assert_int_eq(sfiber_tls_write(peers->client, "x", 1, SFIBER_NEVER), -EKEYREJECTED);
    ck_assert_int_eq(sfiber_tls_read(peers->client, &byte, 1, SFIBER_NEVER), -EKEYREJECTED);
}

TASK_TEST(the_name_is_sent_and_verified, .workers = 2)
{
    static const char *const good[][2] = {{"good.test", "good.test"},
                                          {"good.test.", "good.test"},
                                          {"a.wild.test", "a.wild.test"},
                                          {"127.0.0.1", NULL}};
    static const char *const bad[][2] = {{"evil.test", "hostname mismatch"},
                                         {"a.b.wild.test", "hostname mismatch"},
                                         {"pa.part.test", "hostname mismatch"},
                                         {"::1%lo", "IP address mismatch"}};
    struct peers peers = make_contexts(variant);
    for (int i = 0; i < 4; i++) {
        make_connections(&peers, UNIX_STREAM);
        ck_assert_int_eq(shake_hands(&peers, good[i][0]), 0);
        ck_assert_pstr_eq(
            SSL_get_servername(sfiber_tls_ssl(peers.server), TLSEXT_NAMETYPE_host_name),
            good[i][1]);
        make_connections(&peers, UNIX_STREAM);
        assert_rejects(&peers, bad[i][0], bad[i][1]);
        ck_assert_int_eq(peers.accepted, -EPROTO);
        ck_assert_ptr_nonnull(strstr(sfiber_tls_strerror(peers.server, -EPROTO), "alert"));
    }
    ck_assert_int_eq(SSL_CTX_get_verify_mode(peers.client_context), SSL_VERIFY_NONE);
    free_peers(&peers);
}

static int wait_and_trust(int verified, X509_STORE_CTX *store)
{
    (void)verified, (void)store;
    return sfiber_sleep_until(soon()) == 0;
}

TASK_TEST(only_a_callback_overrules_a_bad_certificate, .workers = 2)
{
    struct peers peers = make_contexts(variant);
    give_identity(peers.server_context, peers.client_context, -3600);
    make_connections(&peers, UNIX_STREAM);
    assert_rejects(&peers, "good.test", "certificate has expired");
    give_identity(peers.server_context, NULL, 3600);
    SSL_CTX_set_cert_store(peers.client_context, X509_STORE_new());
    make_connections(&peers, UNIX_STREAM);
    assert_rejects(&peers, "good.test", "self-signed certificate");

    SSL_CTX_set_verify(peers.client_context, SSL_VERIFY_NONE, SFIBER_CALLBACK(wait_and_trust));
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    free_peers(&peers);
}

TASK_TEST(an_anonymous_server_is_refused, .workers = 2)
{
    struct peers peers = make_contexts(1);
    ck_assert(SSL_CTX_set_cipher_list(peers.client_context, "AECDH:@SECLEVEL=0") &&
              SSL_CTX_set_cipher_list(peers.server_context, "AECDH:@SECLEVEL=0"));
    make_connections(&peers, UNIX_STREAM);
    assert_rejects(&peers, "good.test", "the cipher does not authenticate the server");
    free_peers(&peers);
}

/* In TLS 1.3 the client's handshake is over before the server has judged it. */
TASK_TEST(an_alert_of_failure_is_no_clean_end, .workers = 2)
{
    char byte;
    struct peers peers = make_contexts(0);
    SSL_CTX_set_verify(peers.server_context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT,
                       NULL);
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    ck_assert_int_eq(peers.accepted, -EKEYREJECTED);
    ck_assert_int_eq(sfiber_tls_read(peers.client, &byte, 1, SFIBER_NEVER), -EPROTO);
    ck_assert_ptr_nonnull(
        strstr(sfiber_tls_strerror(peers.client, -EPROTO), "certificate required"));

    give_identity(peers.client_context, peers.server_context, 3600);
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    ck_assert_int_eq(peers.accepted, 0);
    free_peers(&peers);
}

TASK_TEST(a_handshake_that_cannot_end_says_why, .workers = 1)
{
    struct peers peers = make_contexts(0);
    make_connections(&peers, UNIX_STREAM);
    sfiber_time deadline = soon();
    ck_assert_int_eq(sfiber_tls_connect(peers.client, peers.client_fd, "good.test", deadline),
                     -ETIMEDOUT);
    ck_assert_int_ge(sfiber_now(), deadline);
    ck_assert_int_eq(sfiber_tls_accept(peers.server, peers.server_fd, soon()), -ETIMEDOUT);

    make_connections(&peers, UNIX_STREAM);
    assert_writes(peers.client_fd, "GET / HTTP/1.0\r\n\r\n");
    ck_assert_int_eq(sfiber_tls_accept(peers.server, peers.server_fd, SFIBER_NEVER), -EPROTO);
    ck_assert_str_eq(sfiber_tls_strerror(peers.server, -EPROTO), "http request");
    ck_assert_str_eq(sfiber_tls_strerror(peers.server, -EINVAL), sfiber_strerror(-EINVAL));

    make_connections(&peers, UNIX_STREAM);
    shutdown(peers.server_fd, SHUT_RDWR);
    ck_assert_int_eq(sfiber_tls_connect(peers.client, peers.client_fd, "good.test", SFIBER_NEVER),
                     -ECONNABORTED);
    free_peers(&peers);
}

/* Takes a line from `fd`, and passes what came behind it to `tls`, in small pieces. */
static void take_line(int fd, sfiber_tls *tls)
{
    sfiber_reader *reader;
    char piece[32];
    ck_assert_int_eq(sfiber_reader_create(&reader, fd, 64), 0);
    ck_assert_int_gt(sfiber_reader_read_until(reader, "\r\n", piece, 32, SFIBER_NEVER), 0);
    ck_assert_uint_gt(sfiber_reader_buffered(reader), 0);
    while (sfiber_reader_buffered(reader)) {
        ssize_t count = sfiber_reader_read(reader, piece, sizeof piece, SFIBER_NOW);
        ck_assert_int_eq(sfiber_tls_add_input(tls, piece, count), 0);
    }
    sfiber_reader_destroy(reader);
}

static void *connect_client(void *arg)
{
    struct peers *peers = arg;
    return as_pointer(
        sfiber_tls_connect(peers->client, peers->client_fd, "good.test", SFIBER_NEVER));
}

TASK_TEST(a_handshake_begins_with_what_a_reader_has_taken, .workers = 1)
{
    struct peers peers = make_contexts(variant);
    make_connections(&peers, UNIX_STREAM);
    assert_writes(peers.client_fd, "PROXY UNKNOWN\r\n");
    sfiber_task *client = start_on(0, connect_client, &peers);
    while (recv(peers.server_fd, (char[64]){0}, 64, MSG_PEEK | MSG_DONTWAIT) < 64)
        sfiber_yield();
    take_line(peers.server_fd, peers.server);
    ck_assert_int_eq(sfiber_tls_accept(peers.server, peers.server_fd, SFIBER_NEVER), 0);
    ck_assert_int_eq(finish(client), 0);
    ck_assert_int_eq(sfiber_tls_add_input(peers.server, "x", 1), -EISCONN);
    assert_tls_writes(peers.client, "hello");
    assert_tls_reads(peers.server, "hello");
    free_peers(&peers);
}

TASK_TEST(plain_text_behind_starttls_fails_the_handshake, .workers = 1)
{
    struct peers peers = make_contexts(variant);
    make_connections(&peers, UNIX_STREAM);
    assert_writes(peers.client_fd, "STARTTLS\r\nRSET\r\n");
    take_line(peers.server_fd, peers.server);
    ck_assert_int_eq(sfiber_tls_accept(peers.server, peers.server_fd, SFIBER_NEVER), -EPROTO);

    make_connections(&peers, UNIX_STREAM);
    assert_writes(peers.server_fd, "220 Ready\r\n250 OK\r\n");
    take_line(peers.client_fd, peers.client);
    ck_assert_int_eq(as_int(connect_client(&peers)), -EPROTO);
    ck_assert_int_eq(as_int(read_one_byte(peers.client)), -EPROTO);

    ck_assert_int_eq(sfiber_tls_add_input(NULL, "x", 1), -EINVAL);
    ck_assert_int_eq(sfiber_tls_add_input(peers.server, NULL, 1), -EINVAL);
    ck_assert_int_eq(sfiber_tls_add_input(peers.server, NULL, 0), 0);
    ck_assert_int_eq(sfiber_tls_add_input(peers.server, "x", 1), 0);
    int refusing = reserve_port();
    ck_assert_int_eq(sfiber_tls_dial(peers.server, "127.0.0.1", port_of(refusing), NULL, soon()),
                     -EINVAL);
    sfiber_close(refusing);
    free_peers(&peers);
}

static void *dial_and_say_hello(void *arg)
{
    struct peers *peers = arg;
    int delay_off, port = port_of(peers->client_fd);
    sfiber_tls *tls;
    ck_assert_int_eq(sfiber_tls_create(&tls, peers->client_context), 0);
    ck_assert_int_eq(sfiber_tls_dial(tls, "127.0.0.1", port, NULL, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_tls_dial(tls, "127.0.0.1", port, NULL, SFIBER_NEVER), -EISCONN);
    ck_assert_int_eq(getsockopt(sfiber_tls_fd(tls), IPPROTO_TCP, TCP_NODELAY, &delay_off,
                                &(socklen_t){sizeof delay_off}),
                     0);
    ck_assert(delay_off);
    assert_tls_writes(tls, "hello");
    return as_pointer(sfiber_tls_close(tls, SFIBER_NEVER));
}

TASK_TEST(dial_owns_its_socket, .workers = 2)
{
    struct peers peers = make_contexts(0);
    peers.client_fd = sfiber_listen(NULL, 0, NULL);
    sfiber_task *client = start_on(1, dial_and_say_hello, &peers);
    peers.server_fd = sfiber_accept(peers.client_fd, NULL, NULL, SFIBER_NEVER);
    sfiber_tls *tls;
    ck_assert_int_eq(sfiber_tls_create(&tls, peers.server_context), 0);
    ck_assert_int_eq(sfiber_tls_accept(tls, peers.server_fd, SFIBER_NEVER), 0);
    assert_tls_reads(tls, "hello");
    ck_assert_int_eq(sfiber_tls_close(tls, SFIBER_NEVER), 0);
    ck_assert_int_eq(finish(client), 0);

    int refusing = reserve_port();
    ck_assert_int_eq(sfiber_tls_create(&tls, peers.client_context), 0);
    ck_assert_int_eq(sfiber_tls_dial(tls, "127.0.0.1", port_of(refusing), NULL, SFIBER_NEVER),
                     -ECONNREFUSED);
    ck_assert_int_eq(sfiber_tls_close(tls, SFIBER_NEVER), 0);
    sfiber_close(refusing);
    free_peers(&peers);
}

TASK_TEST(bad_arguments_are_refused, .workers = 1)
{
    char byte, too_long[256] = "";
    const char *const names[] = {NULL, "", ".", ".wild.test", memset(too_long, 'a', 254)};
    struct peers peers = make_contexts(0);
    for (int i = 0; i < 5; i++) {
        make_connections(&peers, UNIX_STREAM);
        ck_assert_int_eq(sfiber_tls_connect(peers.client, peers.client_fd, names[i], SFIBER_NEVER),
                         -EINVAL);
    }
    ck_assert_int_eq(sfiber_tls_fd(peers.server), -ENOTCONN);
    ck_assert_int_eq(sfiber_tls_read(peers.server, &byte, 1, SFIBER_NEVER), -ENOTCONN);
    ck_assert_int_eq(sfiber_tls_shutdown(peers.server, SFIBER_NEVER), -ENOTCONN);
    ck_assert_int_eq(sfiber_tls_write(peers.server, NULL, 1, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_tls_accept(peers.server, -1, SFIBER_NEVER), -EBADF);
    ck_assert_int_eq(sfiber_tls_accept(NULL, peers.server_fd, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_tls_close(NULL, SFIBER_NEVER), 0);

    sfiber_tls *tls = peers.server;
    SSL_CTX *datagrams = SSL_CTX_new(DTLS_method());
    ck_assert_int_eq(sfiber_tls_create(&tls, datagrams), -EINVAL);
    ck_assert_ptr_null(tls);
    ck_assert_int_eq(sfiber_tls_create(&tls, NULL), -EINVAL);
    SSL_CTX_free(datagrams);
    free_peers(&peers);
}

START_TEST(a_handshake_needs_a_task)
{
    struct peers peers = make_contexts(0);
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(sfiber_tls_accept(peers.server, peers.server_fd, SFIBER_NEVER),
                     -SFIBER_ENOTASK);
    free_peers(&peers);
}
END_TEST

void add_handshake_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_name_is_sent_and_verified, 0, 2);
    tcase_add_test(tests, only_a_callback_overrules_a_bad_certificate);
    tcase_add_test(tests, an_anonymous_server_is_refused);
    tcase_add_test(tests, an_alert_of_failure_is_no_clean_end);
    tcase_add_test(tests, a_handshake_that_cannot_end_says_why);
    tcase_add_loop_test(tests, a_handshake_begins_with_what_a_reader_has_taken, 0, 2);
    tcase_add_loop_test(tests, plain_text_behind_starttls_fails_the_handshake, 0, 2);
    tcase_add_test(tests, dial_owns_its_socket);
    tcase_add_test(tests, bad_arguments_are_refused);
    tcase_add_test(tests, a_handshake_needs_a_task);
}
