/* Reading, writing and ending, alone and with several tasks on a connection. */
#include "peers.h"

enum {
    BULK = 1 << 20, /* more than the sockets hold */
    RECORD = 16384
};

static char *make_bulk(void)
{
    char *bulk = malloc(BULK);
    fill_pattern(bulk, BULK, 0);
    return bulk;
}

/* Returns the length, or the error that came in place of a clean end. */
static void *read_bulk(void *tls)
{
    char piece[5000];
    ssize_t count, total = 0;
    while ((count = sfiber_tls_read(tls, piece, sizeof piece, SFIBER_NEVER)) > 0) {
        assert_pattern(piece, count, total);
        total += count;
    }
    return as_pointer(count ? count : total);
}

static void *write_bulk(void *tls)
{
    char *bulk = make_bulk();
    ssize_t count = 0;
    for (size_t done = 0, size = 1; count >= 0 && done < BULK; size = size * 7 % 40009) {
        count = sfiber_tls_write(tls, bulk + done, size < BULK - done ? size : BULK - done,
                                 SFIBER_NEVER);
        done += count;
    }
    free(bulk);
    return as_pointer(count < 0 ? count : sfiber_tls_shutdown(tls, SFIBER_NEVER));
}

/* Both writers are stuck before a reader starts, so a lock held across a wait would hang this. */
TASK_TEST(a_reader_and_a_writer_share_a_connection, .workers = 2)
{
    struct peers peers = connected_peers(variant, variant < 2 ? UNIX_STREAM : TCP);
    sfiber_task *writers[] = {start_on(0, write_bulk, peers.client),
                              start_on(1, write_bulk, peers.server)};
    sfiber_task *readers[] = {start_on(1, read_bulk, peers.client),
                              start_on(0, read_bulk, peers.server)};
    for (int i = 0; i < 2; i++) {
        ck_assert_int_eq(finish(writers[i]), 0);
        ck_assert_int_eq(finish(readers[i]), BULK);
    }
    free_peers(&peers);
}

static void *write_own_letter(void *tls)
{
    char *block = memset(malloc(BULK / 4), 'a' + sfiber_worker_index(), BULK / 4);
    ssize_t count = sfiber_tls_write(tls, block, BULK / 4, SFIBER_NEVER);
    free(block);
    return as_pointer(count);
}

TASK_TEST(writers_take_turns_each_with_its_deadline, .workers = 2)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    sfiber_task *first = start_on(0, write_own_letter, peers.client);
    sfiber_task *second = start_on(1, write_own_letter, peers.client);
    ck_assert_int_eq(sfiber_tls_write(peers.client, "c", 1, soon()), -ETIMEDOUT);
    char piece[RECORD];
    for (int i = 0; i < BULK / 2 / RECORD; i++) {
        ck_assert_int_eq(sfiber_tls_read(peers.server, piece, RECORD, SFIBER_NEVER), RECORD);
        ck_assert_int_eq(piece[0], i < BULK / 4 / RECORD ? 'a' : 'b');
    }
    ck_assert_int_eq(finish(first) + finish(second), BULK / 2);
    free_peers(&peers);
}

TASK_TEST(a_read_that_is_stopped_inside_a_record_loses_nothing, .workers = 1)
{
    struct peers peers = connected_peers(variant, UNIX_STREAM);
    char wire[256], byte;
    assert_tls_writes(peers.client, "trickled");
    ssize_t size = sfiber_read(peers.server_fd, wire, sizeof wire, SFIBER_NEVER);
    for (ssize_t i = 0; i < size; i++) {
        ck_assert_int_eq(sfiber_tls_read(peers.server, &byte, 1, SFIBER_NOW), -ETIMEDOUT);
        sfiber_task *reader = start_on(0, read_one_byte, peers.server);
        ck_assert_int_eq(sfiber_tls_close(peers.server, SFIBER_NEVER), -EBUSY);
        sfiber_cancel(reader);
        ck_assert_int_eq(finish(reader), -ECANCELED);
        ck_assert_int_eq(sfiber_write(peers.client_fd, wire + i, 1, SFIBER_NEVER), 1);
    }
    ck_assert_int_eq(sfiber_tls_read(peers.server, wire, sizeof wire, SFIBER_NOW), 8);
    ck_assert_mem_eq(wire, "trickled", 8);
    free_peers(&peers);
}

TASK_TEST(a_read_after_much_input_keeps_its_deadline, .workers = 1)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    char *bulk = make_bulk();
    ck_assert_int_eq(sfiber_tls_write(peers.client, bulk, RECORD, SFIBER_NEVER), RECORD);
    ck_assert_int_eq(sfiber_tls_read(peers.server, bulk, BULK, SFIBER_NEVER), RECORD);
    sfiber_time deadline = sfiber_after_ms(200); /* it changes to a small buffer before that */
    ck_assert_int_eq(sfiber_tls_read(peers.server, bulk, BULK, deadline), -ETIMEDOUT);
    ck_assert_int_ge(sfiber_now(), deadline);
    free(bulk);
    free_peers(&peers);
}

TASK_TEST(a_write_that_is_stopped_goes_on_only_with_the_same_bytes, .workers = 1)
{
    struct peers peers = connected_peers(variant, UNIX_STREAM);
    char *bulk = make_bulk(), *copy = make_bulk();
    ssize_t done = sfiber_tls_write(peers.client, bulk, BULK, soon());
    ck_assert(done > 0 && done < BULK);
    memset(bulk, ~copy[done], BULK);
    ck_assert_int_eq(sfiber_tls_write(peers.client, bulk, 1, SFIBER_NEVER), -EINVAL);
    ck_assert_int_eq(sfiber_tls_write(peers.client, copy + done, 1, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_tls_shutdown(peers.client, SFIBER_NEVER), -ECONNABORTED);

    sfiber_task *reader = start_on(0, read_bulk, peers.server);
    ck_assert_int_eq(sfiber_tls_write(peers.client, copy + done, 100, SFIBER_NEVER), 100);
    done += 100;
    ck_assert_int_eq(sfiber_tls_write(peers.client, copy + done, BULK - done, SFIBER_NEVER),
                     BULK - done);
    ck_assert_int_eq(sfiber_tls_shutdown(peers.client, SFIBER_NEVER), 0);
    ck_assert_int_eq(finish(reader), BULK);
    free(bulk);
    free(copy);
    free_peers(&peers);
}

TASK_TEST(a_clean_end_leaves_the_other_direction_open, .workers = 1)
{
    struct peers peers = connected_peers(variant, TCP);
    assert_tls_writes(peers.client, "question");
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(sfiber_tls_shutdown(peers.client, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_tls_write(peers.client, "x", 1, SFIBER_NEVER), -EPIPE);
    assert_tls_reads(peers.server, "question");
    assert_tls_reads(peers.server, "");
    assert_tls_reads(peers.server, "");
    assert_tls_writes(peers.server, "answer");
    ck_assert_int_eq(sfiber_tls_close(peers.server, SFIBER_NEVER), 0);
    peers.server = NULL;
    assert_tls_reads(peers.client, "answer");
    assert_tls_reads(peers.client, "");
    free_peers(&peers);
}

TASK_TEST(a_quiet_shutdown_leaves_the_other_direction_open, .workers = 1)
{
    struct peers peers = connected_peers(variant, UNIX_STREAM);
    SSL_set_quiet_shutdown(sfiber_tls_ssl(peers.client), 1);
    assert_tls_writes(peers.server, "reply");
    ck_assert_int_eq(sfiber_tls_shutdown(peers.client, SFIBER_NEVER), 0);
    assert_tls_reads(peers.client, "reply");
    ck_assert_int_eq(as_int(read_one_byte(peers.server)), -ECONNABORTED);
    shutdown(peers.server_fd, SHUT_WR);
    ck_assert_int_eq(as_int(read_one_byte(peers.client)), -ECONNABORTED);
    free_peers(&peers);
}

TASK_TEST(a_quiet_close_does_not_wait_for_the_peer, .workers = 1)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    SSL_set_quiet_shutdown(sfiber_tls_ssl(peers.client), 1);
    ck_assert_int_eq(sfiber_tls_close(peers.client, soon()), 0);
    peers.client = NULL;
    free_peers(&peers);
}

TASK_TEST(a_stream_that_is_cut_short_is_no_clean_end, .workers = 1)
{
    struct peers peers = connected_peers(variant, UNIX_STREAM);
    bool lenient = variant >= 2;
    if (lenient)
        SSL_set_options(sfiber_tls_ssl(peers.server), SSL_OP_IGNORE_UNEXPECTED_EOF);
    assert_tls_writes(peers.client, "the first half");
    shutdown(peers.client_fd, SHUT_WR);
    assert_tls_reads(peers.server, "the first half");
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(as_int(read_one_byte(peers.server)), lenient ? 0 : -ECONNABORTED);
    free_peers(&peers);
}

TASK_TEST(a_buffered_reader_cuts_lines_across_records, .workers = 1)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    sfiber_reader *lines;
    char line[16];
    ck_assert_int_eq(sfiber_tls_reader_create(&lines, NULL, 0), -EINVAL);
    ck_assert_int_eq(sfiber_tls_reader_create(&lines, peers.server, 0), 0);
    assert_tls_writes(peers.client, "a li");
    ck_assert_int_eq(sfiber_reader_read_until(lines, "\n", line, 16, soon()), -ETIMEDOUT);
    assert_tls_writes(peers.client, "ne\n");
    shutdown(peers.client_fd, SHUT_WR);
    ck_assert_int_eq(sfiber_reader_read_until(lines, "\n", line, 16, SFIBER_NEVER), 7);
    ck_assert_mem_eq(line, "a line\n", 7);
    ck_assert_int_eq(sfiber_reader_read_until(lines, "\n", line, 16, SFIBER_NEVER), -ECONNABORTED);
    sfiber_reader_destroy(lines);
    free_peers(&peers);
}

/* SIGPIPE would end the test. */
TASK_TEST(a_peer_that_has_gone_gives_an_error_and_its_last_words, .workers = 1)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    assert_tls_writes(peers.server, "bye");
    ck_assert_int_eq(sfiber_tls_shutdown(peers.server, SFIBER_NEVER), 0);
    shutdown(peers.server_fd, SHUT_RDWR);
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(sfiber_tls_write(peers.client, "x", 1, SFIBER_NEVER), -EPIPE);
    assert_tls_reads(peers.client, "bye");
    assert_tls_reads(peers.client, "");
    free_peers(&peers);
}

TASK_TEST(a_damaged_record_stops_the_writer_too, .workers = 2)
{
    static const char forged[37] = "\x17\x03\x03\x00\x20";
    struct peers peers = connected_peers(variant, UNIX_STREAM);
    sfiber_task *writer = start_on(1, write_bulk, peers.server);
    ck_assert_int_eq(sfiber_write(peers.client_fd, forged, sizeof forged, SFIBER_NEVER), 37);
    ck_assert_int_eq(as_int(read_one_byte(peers.server)), -EPROTO);
    ck_assert_int_eq(finish(writer), -EPROTO);
    ck_assert_int_eq(ERR_peek_error(), 0);
    free_peers(&peers);
}

static void *litter(void *arg)
{
    leave_an_error();
    return arg;
}

static int wait_while_another_litters(SSL *ssl, SSL_SESSION *session)
{
    (void)session;
    finish(start_on(0, litter, NULL));
    ++*(int *)SSL_get_app_data(ssl);
    return 0;
}

TASK_TEST(errors_that_other_tasks_leave_do_no_harm, .workers = 1)
{
    struct peers peers = make_contexts(0);
    int tickets = 0;
    char byte;
    SSL_CTX_set_session_cache_mode(peers.client_context, SSL_SESS_CACHE_CLIENT);
    SSL_CTX_sess_set_new_cb(peers.client_context, SFIBER_CALLBACK(wait_while_another_litters));
    make_connections(&peers, UNIX_STREAM);
    SSL_set_app_data(sfiber_tls_ssl(peers.client), &tickets);
    leave_an_error();
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);

    ck_assert_int_eq(sfiber_tls_read(peers.client, &byte, 1, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_int_gt(tickets, 0);
    leave_an_error();
    ck_assert_int_eq(sfiber_tls_read(peers.client, &byte, 1, SFIBER_NOW), -ETIMEDOUT);
    leave_an_error();
    assert_tls_writes(peers.server, "healthy");
    ck_assert_int_eq(sfiber_tls_shutdown(peers.server, SFIBER_NEVER), 0);
    assert_tls_reads(peers.client, "healthy");
    leave_an_error();
    assert_tls_reads(peers.client, "");

    /* The control: to OpenSSL, that same end is now a failure. */
    SSL *ssl = sfiber_tls_ssl(peers.client);
    ck_assert_int_eq(SSL_get_error(ssl, 0), SSL_ERROR_ZERO_RETURN);
    leave_an_error();
    ck_assert_int_ne(SSL_get_error(ssl, 0), SSL_ERROR_ZERO_RETURN);
    ERR_clear_error();
    free_peers(&peers);
}

static void *write_a_word(void *tls)
{
    assert_tls_writes(tls, "word");
    return NULL;
}

static int fatten_ticket(SSL *ssl, void *arg)
{
    static const char padding[1000];
    (void)arg;
    return SSL_SESSION_set1_ticket_appdata(SSL_get0_session(ssl), padding, sizeof padding);
}

/* Half a session ticket has come, and OpenSSL writes nothing until it has the rest. */
TASK_TEST(a_writer_can_need_input, .workers = 2)
{
    struct peers peers = make_contexts(0);
    SSL_CTX_set_max_send_fragment(peers.server_context, 512);
    SSL_CTX_set_session_ticket_cb(peers.server_context, SFIBER_CALLBACK(fatten_ticket), NULL, NULL);
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    char wire[4096], byte;
    ssize_t size = sfiber_read(peers.client_fd, wire, sizeof wire, SFIBER_NEVER);
    ck_assert_int_eq(sfiber_write(peers.server_fd, wire, 600, SFIBER_NEVER), 600);
    ck_assert_int_eq(sfiber_tls_read(peers.client, &byte, 1, SFIBER_NOW), -ETIMEDOUT);
    ck_assert_int_eq(sfiber_tls_write(peers.client, "x", 1, soon()), -ETIMEDOUT);

    /* Whichever of the two comes first reads the socket for both. */
    sfiber_task *reader = variant == 1 ? start_on(0, read_one_byte, peers.client) : NULL;
    sfiber_task *writer = start_on(1, write_a_word, peers.client);
    if (variant == 2)
        reader = start_on(0, read_one_byte, peers.client);
    ck_assert_int_eq(sfiber_write(peers.server_fd, wire + 600, size - 600, SFIBER_NEVER),
                     size - 600);
    finish(writer);
    assert_tls_reads(peers.server, "word");
    assert_tls_writes(peers.server, "!");
    ck_assert_int_eq(reader ? finish(reader) : as_int(read_one_byte(peers.client)), 1);
    free_peers(&peers);
}

TASK_TEST(a_reader_sends_the_replies_that_openssl_makes, .workers = 2)
{
    struct peers peers = make_contexts(0);
    give_identity(peers.client_context, peers.server_context, 3600);
    SSL_CTX_set_post_handshake_auth(peers.client_context, 1);
    SSL_CTX_set_verify(peers.server_context, SSL_VERIFY_PEER | SSL_VERIFY_POST_HANDSHAKE, NULL);
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    SSL *server = sfiber_tls_ssl(peers.server);
    ck_assert_ptr_null(SSL_get0_peer_certificate(server));

    /* In the second variant the reply finds the socket full, and no writer to send it. */
    char *bulk = make_bulk();
    if (variant)
        ck_assert_int_lt(sfiber_tls_write(peers.client, bulk, BULK, SFIBER_NOW), BULK);
    sfiber_task *reader = start_on(1, read_one_byte, peers.client);
    ck_assert(SSL_verify_client_post_handshake(server));
    while (!SSL_get0_peer_certificate(server)) {
        ssize_t count = sfiber_tls_read(peers.server, bulk, BULK, soon());
        ck_assert(count > 0 || count == -ETIMEDOUT);
    }
    assert_tls_writes(peers.server, "!");
    ck_assert_int_eq(finish(reader), 1);
    free(bulk);
    free_peers(&peers);
}

TASK_TEST(records_without_data_do_not_outlast_the_deadline, .workers = 1)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    SSL *client = sfiber_tls_ssl(peers.client);
    SSL_set_block_padding(client, RECORD);
    setsockopt(peers.client_fd, SOL_SOCKET, SO_SNDBUF, &(int){BULK}, sizeof(int));
    for (int i = 0; i < 16; i++)
        ck_assert(SSL_key_update(client, SSL_KEY_UPDATE_NOT_REQUESTED) && SSL_do_handshake(client));
    assert_tls_writes(peers.client, "at last");
    char byte;
    ck_assert_int_eq(sfiber_tls_read(peers.server, &byte, 1, SFIBER_NOW), -ETIMEDOUT);
    assert_tls_reads(peers.server, "at last");
    free_peers(&peers);
}

static void *upload_and_leave(void *arg)
{
    struct peers *peers = arg;
    char *bulk = make_bulk();
    ck_assert_int_eq(sfiber_tls_write(peers->client, bulk, BULK, SFIBER_NEVER), BULK);
    free(bulk);
    int err = sfiber_tls_close(peers->client, SFIBER_NEVER);
    sfiber_close(peers->client_fd);
    return as_pointer(err);
}

/* The client never reads its session tickets. To close the socket over them would reset it. */
TASK_TEST(close_waits_for_the_peer, .workers = 1)
{
    struct peers peers = connected_peers(0, TCP);
    sfiber_task *client = start_on(0, upload_and_leave, &peers);
    ck_assert_int_eq(as_int(read_bulk(peers.server)), BULK);
    ck_assert_int_eq(sfiber_join(client, NULL, soon()), -ETIMEDOUT);
    if (variant)
        shutdown(peers.server_fd, SHUT_WR);
    else
        ck_assert_int_eq(sfiber_tls_shutdown(peers.server, SFIBER_NEVER), 0);
    ck_assert_int_eq(finish(client), 0);
    peers.client = NULL;
    peers.client_fd = -1;
    free_peers(&peers);
}

static void *close_when_cancelled(void *tls)
{
    ck_assert_int_eq(as_int(read_one_byte(tls)), -ECANCELED);
    ck_assert_int_eq(sfiber_tls_write(tls, "x", 1, SFIBER_NEVER), -ECANCELED);
    return as_pointer(sfiber_tls_close(tls, SFIBER_NEVER));
}

TASK_TEST(a_cancelled_task_closes_cleanly_and_at_once, .workers = 1)
{
    struct peers peers = connected_peers(0, UNIX_STREAM);
    sfiber_task *server = start_on(0, close_when_cancelled, peers.server);
    sfiber_cancel(server);
    ck_assert_int_eq(finish(server), -ETIMEDOUT);
    peers.server = NULL;
    assert_tls_reads(peers.client, "");
    free_peers(&peers);
}

void add_stream_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_reader_and_a_writer_share_a_connection, 0, 3);
    tcase_add_test(tests, writers_take_turns_each_with_its_deadline);
    tcase_add_loop_test(tests, a_read_that_is_stopped_inside_a_record_loses_nothing, 0, 2);
    tcase_add_test(tests, a_read_after_much_input_keeps_its_deadline);
    tcase_add_test(tests, a_write_that_is_stopped_goes_on_only_with_the_same_bytes);
    tcase_add_loop_test(tests, a_clean_end_leaves_the_other_direction_open, 0, 2);
    tcase_add_loop_test(tests, a_quiet_shutdown_leaves_the_other_direction_open, 0, 2);
    tcase_add_test(tests, a_quiet_close_does_not_wait_for_the_peer);
    tcase_add_loop_test(tests, a_stream_that_is_cut_short_is_no_clean_end, 0, 3);
    tcase_add_test(tests, a_buffered_reader_cuts_lines_across_records);
    tcase_add_test(tests, a_peer_that_has_gone_gives_an_error_and_its_last_words);
    tcase_add_test(tests, a_damaged_record_stops_the_writer_too);
    tcase_add_test(tests, errors_that_other_tasks_leave_do_no_harm);
    tcase_add_loop_test(tests, a_writer_can_need_input, 0, 3);
    tcase_add_loop_test(tests, a_reader_sends_the_replies_that_openssl_makes, 0, 2);
    tcase_add_test(tests, records_without_data_do_not_outlast_the_deadline);
    tcase_add_loop_test(tests, close_waits_for_the_peer, 0, 2);
    tcase_add_test(tests, a_cancelled_task_closes_cleanly_and_at_once);
}
