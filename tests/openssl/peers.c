#include "peers.h"

#include <openssl/x509v3.h>

struct identity make_identity(const char *authority, const struct identity *issuer,
                              long valid_seconds)
{
    struct identity made = {X509_new(), EVP_PKEY_Q_keygen(NULL, NULL, "ED25519")};
    X509 *certificate = made.certificate;
    X509_EXTENSION *role =
        authority
            ? X509V3_EXT_conf_nid(NULL, NULL, NID_basic_constraints, "critical,CA:TRUE")
            : X509V3_EXT_conf_nid(NULL, NULL, NID_subject_alt_name,
                                  "DNS:good.test,DNS:*.wild.test,DNS:p*.part.test,IP:127.0.0.1");
    if (!issuer)
        issuer = &made;
    ck_assert(X509_set_version(certificate, X509_VERSION_3) &&
              ASN1_INTEGER_set(X509_get_serialNumber(certificate), 1) &&
              X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), "O", MBSTRING_ASC,
                                         (const void *)(authority ? authority : "test"), -1, -1,
                                         0) &&
              X509_set_issuer_name(certificate, X509_get_subject_name(issuer->certificate)) &&
              X509_gmtime_adj(X509_getm_notBefore(certificate), -7200) &&
              X509_gmtime_adj(X509_getm_notAfter(certificate), valid_seconds) &&
              X509_add_ext(certificate, role, -1) && X509_set_pubkey(certificate, made.key) &&
              X509_sign(certificate, issuer->key, NULL));
    X509_EXTENSION_free(role);
    return made;
}

void free_identity(struct identity identity)
{
    X509_free(identity.certificate);
    EVP_PKEY_free(identity.key);
}

void give_identity(SSL_CTX *context, SSL_CTX *truster, long valid_seconds)
{
    struct identity own = make_identity(NULL, NULL, valid_seconds);
    ck_assert(SSL_CTX_use_certificate(context, own.certificate) &&
              SSL_CTX_use_PrivateKey(context, own.key));
    if (truster) {
        SSL_CTX_set_cert_store(truster, X509_STORE_new());
        ck_assert(X509_STORE_add_cert(SSL_CTX_get_cert_store(truster), own.certificate));
    }
    free_identity(own);
}

struct peers make_contexts(int variant)
{
    struct peers peers = {.client_context = SSL_CTX_new(TLS_client_method()),
                          .server_context = SSL_CTX_new(TLS_server_method()),
                          .client_fd = -1,
                          .server_fd = -1};
    ck_assert(SSL_CTX_set_max_proto_version(peers.client_context,
                                            variant % 2 ? TLS1_2_VERSION : TLS1_3_VERSION));
    give_identity(peers.server_context, peers.client_context, 3600);
    return peers;
}

static void free_connections(const struct peers *peers)
{
    ck_assert_int_eq(sfiber_tls_abort(peers->client), 0);
    ck_assert_int_eq(sfiber_tls_abort(peers->server), 0);
    if (peers->client_fd >= 0)
        ck_assert_int_eq(sfiber_close(peers->client_fd), 0);
    if (peers->server_fd >= 0)
        ck_assert_int_eq(sfiber_close(peers->server_fd), 0);
}

void free_peers(const struct peers *peers)
{
    free_connections(peers);
    SSL_CTX_free(peers->client_context);
    SSL_CTX_free(peers->server_context);
}

void make_connections(struct peers *peers, enum kind kind)
{
    int ends[2];
    free_connections(peers);
    make_pair(kind, ends);
    for (int i = 0; i < 2; i++)
        setsockopt(ends[i], SOL_SOCKET, SO_SNDBUF, &(int){32768}, sizeof(int));
    peers->client_fd = ends[0];
    peers->server_fd = ends[1];
    ck_assert_int_eq(sfiber_tls_create(&peers->client, peers->client_context), 0);
    ck_assert_int_eq(sfiber_tls_create(&peers->server, peers->server_context), 0);
}

static void *accept_client(void *arg)
{
    struct peers *peers = arg;
    int err = sfiber_tls_accept(peers->server, peers->server_fd, SFIBER_NEVER);
    ck_assert_int_eq(ERR_peek_error(), 0);
    return as_pointer(err);
}

int shake_hands(struct peers *peers, const char *name)
{
    sfiber_task *server = start_on(sfiber_worker_count() - 1, accept_client, peers);
    int err = sfiber_tls_connect(peers->client, peers->client_fd, name, SFIBER_NEVER);
    ck_assert_int_eq(ERR_peek_error(), 0);
    if (err)
        shutdown(peers->client_fd, SHUT_WR);
    peers->accepted = (int)finish(server);
    return err;
}

struct peers connected_peers(int variant, enum kind kind)
{
    struct peers peers = make_contexts(variant);
    make_connections(&peers, kind);
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    ck_assert_int_eq(peers.accepted, 0);
    return peers;
}

void assert_tls_writes(sfiber_tls *tls, const char *text)
{
    ck_assert_int_eq(sfiber_tls_write(tls, text, strlen(text), SFIBER_NEVER), strlen(text));
}

void assert_tls_reads(sfiber_tls *tls, const char *text)
{
    char got[64] = "";
    ck_assert_int_eq(sfiber_tls_read(tls, got, sizeof got - 1, SFIBER_NEVER), strlen(text));
    ck_assert_str_eq(got, text);
}

void *read_one_byte(void *tls)
{
    char byte;
    return as_pointer(sfiber_tls_read(tls, &byte, 1, SFIBER_NEVER));
}

void leave_an_error(void)
{
    ck_assert_ptr_null(BIO_new_file("", "r"));
    ck_assert_int_ne(ERR_peek_error(), 0);
}

void add_tests(TCase *tests)
{
    add_failure_tests(tests);
    add_flood_tests(tests);
    add_handshake_tests(tests);
    add_resumption_tests(tests);
    add_stream_tests(tests);
}
