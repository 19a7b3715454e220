/* Valid input that carries no data. It is all there beforehand, so the victim need never wait. */
#include "peers.h"

enum {
    FLOOD = 1000,        /* messages */
    MOST_IN_A_TURN = 40, /* of those */
    MOST_LATE = 500
};

static unsigned seen; /* records and messages that the victim has taken */

static void count_input(int writing, int version, int type, const void *buf, size_t len, SSL *ssl,
                        void *counted_type)
{
    (void)version, (void)buf, (void)len, (void)ssl;
    seen += !writing && type == as_int(counted_type);
}

static void count_input_of(sfiber_tls *tls, int type)
{
    seen = 0;
    SSL_set_msg_callback(sfiber_tls_ssl(tls), SFIBER_CALLBACK(count_input));
    SSL_set_msg_callback_arg(sfiber_tls_ssl(tls), as_pointer(type));
}

/* The task must give this one turns, and then end soon after a cancel. */
static void assert_shares_and_stops(sfiber_fn *fn, void *arg, unsigned most_after_cancel)
{
    sfiber_task *task;
    unsigned start = seen;
    ck_assert_int_eq(sfiber_spawn(&task, NULL, fn, arg), 0);
    for (unsigned before = seen; seen - start < 200; before = seen) {
        sfiber_yield();
        ck_assert_uint_le(seen - before, MOST_IN_A_TURN);
    }
    start = seen;
    sfiber_cancel(task);
    ck_assert_int_eq(finish(task), -ECANCELED);
    ck_assert_uint_le(seen - start, most_after_cancel);
}

/* The client is the victim. */
static struct peers flood_with_key_updates(void)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    SSL *server = sfiber_tls_ssl(peers.server);
    setsockopt(peers.server_fd, SOL_SOCKET, SO_SNDBUF, &(int){1 << 20}, sizeof(int));
    for (int i = 0; i < FLOOD; i++)
        ck_assert(SSL_key_update(server, SSL_KEY_UPDATE_NOT_REQUESTED) && SSL_do_handshake(server));
    assert_tls_writes(peers.server, "at last");
    count_input_of(peers.client, SSL3_RT_HANDSHAKE);
    return peers;
}

TASK_TEST(key_updates_hold_up_no_task_cancel_or_deadline, .workers = 1)
{
    struct peers peers = flood_with_key_updates();
    char byte;
    SSL_set_read_ahead(sfiber_tls_ssl(peers.client), variant);
    ck_assert_int_eq(sfiber_tls_read(peers.client, &byte, 1, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_uint_le(seen, MOST_LATE);
    assert_shares_and_stops(read_one_byte, peers.client, variant ? MOST_LATE : MOST_IN_A_TURN);
    assert_tls_reads(peers.client, "at last");
    free_peers(&peers);
}

static void *close_patiently(void *tls)
{
    return as_pointer(sfiber_tls_close(tls, SFIBER_NEVER));
}

TASK_TEST(key_updates_do_not_hold_up_a_close, .workers = 1)
{
    struct peers peers = flood_with_key_updates();
    if (variant) {
        ck_assert_int_eq(sfiber_tls_close(peers.client, SFIBER_NOW), -ETIMEDOUT);
        ck_assert_uint_le(seen, MOST_LATE);
    } else {
        assert_shares_and_stops(close_patiently, peers.client, MOST_IN_A_TURN);
    }
    peers.client = NULL;
    free_peers(&peers);
}

/* The client answers each with a warning. */
TASK_TEST(refused_renegotiations_hold_up_no_task_cancel_or_deadline, .workers = 1)
{
    struct peers peers = connected_peers(1, UNIX_STREAM);
    SSL *server = sfiber_tls_ssl(peers.server);
    SSL_set_options(sfiber_tls_ssl(peers.client), SSL_OP_NO_RENEGOTIATION);
    setsockopt(peers.server_fd, SOL_SOCKET, SO_SNDBUF, &(int){1 << 20}, sizeof(int));
    for (int i = 0; i < FLOOD; i++)
        ck_assert(SSL_renegotiate(server) && SSL_do_handshake(server) > 0);
    assert_tls_writes(peers.server, "at last");
    count_input_of(peers.client, SSL3_RT_HANDSHAKE);
    ck_assert_int_eq(sfiber_tls_read(peers.client, &(char){0}, 1, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_uint_le(seen, MOST_LATE);
    assert_shares_and_stops(read_one_byte, peers.client, MOST_IN_A_TURN);
    free_peers(&peers);
}

static void *connect_to_flood(void *arg)
{
    struct peers *peers = arg;
    return as_pointer(sfiber_tls_connect(peers->client, peers->client_fd, "a.test", SFIBER_NEVER));
}

static void *accept_flood(void *arg)
{
    struct peers *peers = arg;
    return as_pointer(sfiber_tls_accept(peers->server, peers->server_fd, SFIBER_NEVER));
}

/* A long hello that comes a byte at a time, with empty records or warnings in between. */
TASK_TEST(scraps_of_a_hello_hold_up_no_task_or_cancel, .workers = 1)
{
    static const char with_empty[] = "\x16\x03\x03\x00\x01\x00\x16\x03\x03\x00\x00";
    static const char with_warning[] = "\x16\x03\x03\x00\x01\x00\x15\x03\x03\x00\x02\x01\x70";
    static char wire[FLOOD * sizeof with_warning];
    size_t pair_size = (variant == 2 ? sizeof with_warning : sizeof with_empty) - 1;
    for (size_t i = 0; i < FLOOD; i++)
        memcpy(wire + i * pair_size, variant == 2 ? with_warning : with_empty, pair_size);
    char start[11] = "\x16\x03\x03\x00\x06?\x00\x40\x00\x03\x03";
    start[5] = variant ? SSL3_MT_SERVER_HELLO : SSL3_MT_CLIENT_HELLO;

    struct peers peers = make_contexts(0);
    make_connections(&peers, UNIX_STREAM);
    int fd = variant ? peers.server_fd : peers.client_fd;
    ck_assert_int_eq(sfiber_write(fd, start, sizeof start, SFIBER_NEVER), sizeof start);
    ck_assert_int_eq(sfiber_write(fd, wire, FLOOD * pair_size, SFIBER_NEVER), FLOOD * pair_size);
    count_input_of(variant ? peers.client : peers.server, SSL3_RT_HEADER);
    assert_shares_and_stops(variant ? connect_to_flood : accept_flood, &peers, MOST_IN_A_TURN);
    free_peers(&peers);
}

static unsigned char server_secret[32];

static void note_secret(const SSL *ssl, const char *line)
{
    (void)ssl;
    if (strncmp(line, "SERVER_TRAFFIC_SECRET_0", 23) == 0)
        ck_assert(OPENSSL_hexstr2buf_ex(server_secret, 32, NULL, strrchr(line, ' ') + 1, 0));
}

static void derive(unsigned char out[32], const char *label, size_t label_size)
{
    ck_assert(EVP_Q_mac(NULL, "HMAC", NULL, "SHA256", NULL, server_secret, 32, (const void *)label,
                        label_size, out, 32, NULL));
}

/* Sends `text` as the server's first record after a TLS 1.3 handshake. OpenSSL itself would give
 * each message a record of its own. */
static void send_first_record(int fd, const unsigned char *text, int size)
{
    static unsigned char record[SSL3_RT_MAX_PACKET_SIZE] = {0x17, 3, 3};
    unsigned char key[32], iv[32];
    int count;
    derive(key, "\0\x10\x09tls13 key\0\1", 14);
    derive(iv, "\0\x0c\x08tls13 iv\0\1", 13);
    record[3] = (size + 16) >> 8;
    record[4] = size + 16;
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    ck_assert(EVP_EncryptInit(cipher, EVP_aes_128_gcm(), key, iv) &&
              EVP_EncryptUpdate(cipher, NULL, &count, record, 5) &&
              EVP_EncryptUpdate(cipher, record + 5, &count, text, size) &&
              EVP_EncryptFinal(cipher, record + 5 + size, &count) &&
              EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_GET_TAG, 16, record + 5 + size));
    EVP_CIPHER_CTX_free(cipher);
    ck_assert_int_eq(sfiber_write(fd, record, size + 21, SFIBER_NEVER), size + 21);
}

TASK_TEST(a_record_full_of_tickets_holds_up_no_task, .workers = 1)
{
    enum {
        TICKETS = 800,
        TICKET_SIZE = 18
    };
    static const char ticket[TICKET_SIZE] = "\4\0\0\x0e\0\0\1\0\0\0\0\0\0\0\1t\0\0";
    static unsigned char text[TICKETS * TICKET_SIZE + 1];
    for (size_t i = 0; i < TICKETS; i++)
        memcpy(text + i * TICKET_SIZE, ticket, TICKET_SIZE);
    text[sizeof text - 1] = SSL3_RT_HANDSHAKE;

    struct peers peers = make_contexts(0);
    SSL_CTX_set_num_tickets(peers.server_context, 0);
    SSL_CTX_set_ciphersuites(peers.server_context, "TLS_AES_128_GCM_SHA256");
    SSL_CTX_set_keylog_callback(peers.server_context, SFIBER_CALLBACK(note_secret));
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    send_first_record(peers.server_fd, text, sizeof text);
    count_input_of(peers.client, SSL3_RT_HANDSHAKE);
    assert_shares_and_stops(read_one_byte, peers.client, TICKETS);
    free_peers(&peers);
}

static void count_handshakes(const SSL *ssl, int event, int value)
{
    (void)ssl, (void)value;
    seen += event == SSL_CB_HANDSHAKE_DONE;
}

/* The library counts messages through an info callback of its own. */
TASK_TEST(the_users_info_callback_is_still_called, .workers = 1)
{
    struct peers peers = make_contexts(1);
    void (*callback)(const SSL *, int, int) = SFIBER_CALLBACK(count_handshakes);
    SSL_CTX_set_info_callback(peers.server_context, callback);
    make_connections(&peers, UNIX_STREAM);
    SSL_set_info_callback(sfiber_tls_ssl(peers.client), callback);
    seen = 0;
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    ck_assert_uint_eq(seen, 2);
    ck_assert(SSL_get_info_callback(sfiber_tls_ssl(peers.client)) == callback);
    ck_assert(!SSL_get_info_callback(sfiber_tls_ssl(peers.server)));
    free_peers(&peers);
}

void add_flood_tests(TCase *tests)
{
    tcase_add_loop_test(tests, key_updates_hold_up_no_task_cancel_or_deadline, 0, 2);
    tcase_add_loop_test(tests, key_updates_do_not_hold_up_a_close, 0, 2);
    tcase_add_loop_test(tests, scraps_of_a_hello_hold_up_no_task_or_cancel, 0, 3);
    tcase_add_test(tests, refused_renegotiations_hold_up_no_task_cancel_or_deadline);
    tcase_add_test(tests, a_record_full_of_tickets_holds_up_no_task);
    tcase_add_test(tests, the_users_info_callback_is_still_called);
}
