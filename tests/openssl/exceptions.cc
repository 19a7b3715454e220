/* An exception that leaves one of OpenSSL's callbacks. */
#include <cerrno>
#include <cstring>
#include <openssl/ssl.h>
#include <stdexcept>
#include <sys/socket.h>

#include <sfiber/openssl.h>

#include "support/test.h"

namespace
{

sfiber_tls *client, *server;
int ends[2];
SSL *thrower;

/* A pre-shared key spares these tests the certificates. */
unsigned find_key(SSL * /*ssl*/, const char * /*name*/, unsigned char *key, unsigned /*room*/)
{
    memset(key, 7, 32);
    return 32;
}

unsigned offer_key(SSL *ssl, const char * /*hint*/, char *name, unsigned /*name_room*/,
                   unsigned char *key, unsigned room)
{
    memcpy(name, "me", 3);
    return find_key(ssl, name, key, room);
}

void throw_at_message(int /*writing*/, int /*version*/, int /*type*/, const void * /*buf*/,
                      size_t /*len*/, SSL *ssl, void * /*arg*/)
{
    if (ssl == thrower)
        throw std::runtime_error("from a callback");
}

void throw_at_event(const SSL * /*ssl*/, int /*event*/, int /*value*/)
{
    throw std::runtime_error("from a callback");
}

void *connect_client(void *arg)
{
    sfiber_tls_connect(client, ends[0], "good.test", SFIBER_NEVER);
    sfiber_tls_write(client, "x", 1, SFIBER_NEVER);
    return arg;
}

void *read_until_broken(void *arg)
{
    char byte;
    ck_assert_int_eq(sfiber_tls_read(server, &byte, 1, SFIBER_NEVER), -ENOTRECOVERABLE);
    return arg;
}

void make_connections()
{
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    ck_assert(SSL_CTX_set_max_proto_version(context, TLS1_2_VERSION));
    SSL_CTX_set_msg_callback(context, SFIBER_CALLBACK(throw_at_message));
    SSL_CTX_set_psk_client_callback(context, SFIBER_CALLBACK(offer_key));
    SSL_CTX_set_psk_server_callback(context, SFIBER_CALLBACK(find_key));
    ck_assert_int_eq(sfiber_tls_create(&client, context), 0);
    ck_assert_int_eq(sfiber_tls_create(&server, context), 0);
    SSL_CTX_free(context);
    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
}

enum place {
    IN_ACCEPT,
    IN_READ,
    IN_WRITE, /* while another task waits to read */
    PLACES
};

bool throws(place where)
{
    char byte = 0;
    /* These are points at which OpenSSL has nothing of its own to leak. */
    thrower = sfiber_tls_ssl(server);
    SSL_set_info_callback(thrower, SFIBER_CALLBACK(throw_at_event));
    if (where == IN_WRITE)
        ck_assert(SSL_renegotiate(thrower));
    try {
        if (where == IN_ACCEPT)
            sfiber_tls_accept(server, ends[1], SFIBER_NEVER);
        else if (where == IN_READ)
            sfiber_tls_read(server, &byte, 1, SFIBER_NEVER);
        else
            sfiber_tls_write(server, &byte, 1, SFIBER_NEVER);
    } catch (const std::runtime_error &) {
        return true;
    }
    return false;
}

void *throw_and_go_on(void *arg)
{
    place where = *static_cast<place *>(arg);
    sfiber_task *peer, *reader = nullptr;
    make_connections();
    ck_assert_int_eq(sfiber_spawn(&peer, nullptr, connect_client, nullptr), 0);
    if (where != IN_ACCEPT)
        ck_assert_int_eq(sfiber_tls_accept(server, ends[1], SFIBER_NEVER), 0);
    if (where == IN_WRITE) {
        char byte;
        ck_assert_int_eq(sfiber_tls_read(server, &byte, 1, SFIBER_NEVER), 1);
        ck_assert_int_eq(sfiber_spawn(&reader, nullptr, read_until_broken, nullptr), 0);
        sfiber_yield();
    }
    ck_assert(throws(where));

    ck_assert_int_eq(sfiber_tls_write(server, "x", 1, SFIBER_NEVER), -ENOTRECOVERABLE);
    if (reader)
        ck_assert_int_eq(sfiber_join(reader, nullptr, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_tls_abort(server), 0);
    sfiber_close(ends[1]);
    ck_assert_int_eq(sfiber_join(peer, nullptr, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_tls_abort(client), 0);
    sfiber_close(ends[0]);
    return arg;
}

START_TEST(an_exception_breaks_the_connection_and_releases_it)
{
    place where = static_cast<place>(_i);
    sfiber_run_attr attr = {};
    attr.workers = 1;
    ck_assert_int_eq(sfiber_run(&attr, throw_and_go_on, &where, nullptr), 0);
}
END_TEST

} // namespace

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, an_exception_breaks_the_connection_and_releases_it, 0, PLACES);
}
