/* A session is resumed where a full handshake would pass, and nowhere else. */
#include <openssl/x509v3.h>

#include "peers.h"

/* Bits of a variant. An odd one has TLS 1.2. */
enum {
    SERVER_JUDGES = 2,
    SERIALIZED = 4, /* the session, or the server's tickets in place of its cache */
    VARIANTS = 8
};

/* Each side has a certificate from `middle`, and trusts `root`. */
static struct identity root, middle, leaf;
static struct peers peers;
static SSL_SESSION *session; /* the client's newest */
static bool serializes;

static void equip(SSL_CTX *context)
{
    ck_assert(SSL_CTX_use_certificate(context, leaf.certificate) &&
              SSL_CTX_use_PrivateKey(context, leaf.key) &&
              SSL_CTX_add1_chain_cert(context, middle.certificate) &&
              SSL_CTX_set_session_id_context(context, (const void *)"shared", 6));
    SSL_CTX_set_cert_store(context, X509_STORE_new());
    ck_assert(X509_STORE_add_cert(SSL_CTX_get_cert_store(context), root.certificate));
}

static void demand_certificate(SSL_CTX *context)
{
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
}

static void set_up(int variant)
{
    root = make_identity("root", NULL, 3600);
    middle = make_identity("middle", &root, 3600);
    leaf = make_identity(NULL, &middle, 3600);
    peers = make_contexts(variant);
    equip(peers.client_context);
    equip(peers.server_context);
    serializes = variant & SERIALIZED;
    if (!serializes)
        SSL_CTX_set_options(peers.server_context, SSL_OP_NO_TICKET);
    if (variant & SERVER_JUDGES)
        demand_certificate(peers.server_context);
}

static void forget_session(void)
{
    SSL_SESSION_free(session);
    session = NULL;
}

static void tear_down(void)
{
    forget_session();
    free_peers(&peers);
    free_identity(root);
    free_identity(middle);
    free_identity(leaf);
}

static void keep_session(SSL *ssl)
{
    forget_session();
    if (!serializes) {
        session = SSL_get1_session(ssl);
        return;
    }
    unsigned char *bytes = NULL;
    int size = i2d_SSL_SESSION(SSL_get0_session(ssl), &bytes);
    session = d2i_SSL_SESSION(NULL, &(const unsigned char *){bytes}, size);
    ck_assert_ptr_nonnull(session);
    OPENSSL_free(bytes);
}

enum visit {
    FULL,
    RESUMED,
    REFUSED
};

static enum visit finish_visit(const char *name)
{
    int err = shake_hands(&peers, name);
    if (err || peers.accepted) {
        ck_assert_msg(err == -EKEYREJECTED || peers.accepted == -EKEYREJECTED,
                      "client: %s; server: %s", sfiber_tls_strerror(peers.client, err),
                      sfiber_tls_strerror(peers.server, peers.accepted));
        return REFUSED;
    }
    assert_tls_writes(peers.server, "after the tickets");
    assert_tls_reads(peers.client, "after the tickets");
    SSL *client = sfiber_tls_ssl(peers.client);
    keep_session(client);
    ck_assert_int_eq(sfiber_tls_shutdown(peers.client, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_tls_shutdown(peers.server, SFIBER_NEVER), 0);
    return SSL_session_reused(client) ? RESUMED : FULL;
}

static void begin_visit(void)
{
    make_connections(&peers, UNIX_STREAM);
    ck_assert(SSL_set_session(sfiber_tls_ssl(peers.client), session));
}

static enum visit visit(const char *name)
{
    begin_visit();
    return finish_visit(name);
}

static int forgive_unknown_issuer(int passed, X509_STORE_CTX *check)
{
    return passed ||
           X509_STORE_CTX_get_error(check) == X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY;
}

static int refuse_middle(int passed, X509_STORE_CTX *check)
{
    ck_assert_ptr_nonnull(X509_STORE_CTX_get_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx()));
    return passed && X509_cmp(X509_STORE_CTX_get_current_cert(check), middle.certificate) != 0;
}

static int check_pin(X509_STORE_CTX *check, void *pinned)
{
    return X509_verify_cert(check) > 0 && X509_cmp(X509_STORE_CTX_get0_cert(check), pinned) == 0;
}

static void revoke_leaf(X509_STORE *store)
{
    X509_CRL *list = X509_CRL_new();
    X509_REVOKED *entry = X509_REVOKED_new();
    ASN1_TIME *earlier = X509_getm_notBefore(leaf.certificate);
    ck_assert(
        X509_REVOKED_set_serialNumber(entry, X509_get_serialNumber(leaf.certificate)) &&
        X509_REVOKED_set_revocationDate(entry, earlier) && X509_CRL_add0_revoked(list, entry) &&
        X509_CRL_set_issuer_name(list, X509_get_subject_name(middle.certificate)) &&
        X509_CRL_set1_lastUpdate(list, earlier) && X509_CRL_sign(list, middle.key, NULL) &&
        X509_STORE_add_crl(store, list) && X509_STORE_set_flags(store, X509_V_FLAG_CRL_CHECK));
    X509_CRL_free(list);
}

enum rule {
    NO_TRUST,
    OWN_STORE,
    EXPIRY,
    PURPOSE,
    DEPTH,
    STRICT_FLAG,
    REVOCATION,
    CALLBACK,
    PIN,
    RULES
};

static void tighten(SSL_CTX *context, enum rule rule)
{
    X509_VERIFY_PARAM *rules = SSL_CTX_get0_param(context);
    switch (rule) {
    case NO_TRUST:
        SSL_CTX_set_cert_store(context, X509_STORE_new());
        break;
    case OWN_STORE:
        SSL_CTX_set0_verify_cert_store(context, X509_STORE_new());
        break;
    case EXPIRY:
        X509_VERIFY_PARAM_set_time(rules, time(NULL) + 7200);
        break;
    case PURPOSE:
        X509_VERIFY_PARAM_set_purpose(rules, X509_PURPOSE_TIMESTAMP_SIGN);
        break;
    case DEPTH:
        X509_VERIFY_PARAM_set_depth(rules, 0);
        break;
    case STRICT_FLAG:
        X509_VERIFY_PARAM_set_flags(rules, X509_V_FLAG_X509_STRICT);
        break;
    case REVOCATION:
        revoke_leaf(SSL_CTX_get_cert_store(context));
        break;
    case CALLBACK:
        SSL_CTX_set_verify(context, SSL_CTX_get_verify_mode(context),
                           SFIBER_CALLBACK(refuse_middle));
        break;
    default:
        SSL_CTX_set_cert_verify_callback(context, SFIBER_CALLBACK(check_pin), root.certificate);
    }
}

/* Each side tries every rule. Its four variants of version and storage share the rules out. */
TASK_TEST(a_rule_that_refuses_the_peer_refuses_its_session, .workers = 1)
{
    for (int rule = variant % 2 + variant / SERIALIZED * 2; rule < RULES; rule += 4) {
        set_up(variant);
        SSL_CTX *judge = variant & SERVER_JUDGES ? peers.server_context : peers.client_context;
        if (rule == PIN)
            SSL_CTX_set_cert_verify_callback(judge, SFIBER_CALLBACK(check_pin), leaf.certificate);
        ck_assert_int_eq(visit("good.test"), FULL);
        ck_assert_int_eq(visit("good.test"), RESUMED);
        tighten(judge, rule);
        ck_assert_msg(visit("good.test") == REFUSED, "rule %d let a session pass", rule);
        tear_down();
    }
}

TASK_TEST(a_callback_that_forgives_one_fault_does_not_forgive_the_name, .workers = 1)
{
    set_up(variant % 2 | variant / 2 * SERIALIZED);
    ck_assert_int_eq(visit("good.test"), FULL);
    tighten(peers.client_context, NO_TRUST);
    SSL_CTX_set_verify(peers.client_context, 0, SFIBER_CALLBACK(forgive_unknown_issuer));
    ck_assert_int_eq(visit("good.test"), RESUMED);
    ck_assert_int_eq(SSL_get_verify_result(sfiber_tls_ssl(peers.client)),
                     X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY);
    ck_assert_int_eq(visit("evil.test"), REFUSED);
    ck_assert_str_eq(sfiber_tls_strerror(peers.client, -EKEYREJECTED), "hostname mismatch");
    tear_down();
}

/* With HelloRetryRequest in the last variant. */
TASK_TEST(a_peer_with_a_new_certificate_gets_a_full_handshake, .workers = 2)
{
    bool retries = variant == VARIANTS;
    set_up(retries ? SERVER_JUDGES | SERIALIZED : variant);
    if (retries)
        ck_assert(SSL_CTX_set1_groups_list(peers.server_context, "P-384"));
    ck_assert_int_eq(visit("good.test"), FULL);
    SSL_CTX *judge = peers.client_context, *other = peers.server_context;
    if (retries || (variant & SERVER_JUDGES)) {
        judge = peers.server_context;
        other = peers.client_context;
    }
    ck_assert(SSL_CTX_clear_chain_certs(other));
    give_identity(other, judge, 3600);
    ck_assert_int_eq(visit("good.test"), FULL);
    ck_assert_int_eq(visit("good.test"), RESUMED);
    tear_down();
}

/* Both sides are new, as in another process, and the servers share the keys of their tickets. */
TASK_TEST(a_session_passes_between_contexts_that_agree, .workers = 1)
{
    unsigned char keys[80];
    bool first_asks = variant & SERVER_JUDGES;
    set_up(variant | SERIALIZED);
    ck_assert_int_eq(visit("good.test"), FULL);
    ck_assert(SSL_CTX_get_tlsext_ticket_keys(peers.server_context, keys, sizeof keys));
    free_peers(&peers);
    peers = make_contexts(variant);
    equip(peers.client_context);
    equip(peers.server_context);
    demand_certificate(peers.server_context);
    ck_assert(SSL_CTX_set_tlsext_ticket_keys(peers.server_context, keys, sizeof keys));
    ck_assert_int_eq(visit("good.test"), first_asks ? RESUMED : FULL);
    ck_assert_ptr_nonnull(SSL_get0_peer_certificate(sfiber_tls_ssl(peers.server)));
    tear_down();
}

static int forgive_all(int passed, X509_STORE_CTX *check)
{
    (void)passed, (void)check;
    return 1;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): OpenSSL fixes the type */
static int open_one_name(SSL *ssl, int *alert, void *lenient)
{
    (void)alert;
    if (strcmp(SSL_get_servername(ssl, TLSEXT_NAMETYPE_host_name), "open.wild.test") == 0) {
        SSL_set_SSL_CTX(ssl, lenient);
        SSL_set_verify(ssl, SSL_VERIFY_PEER, SFIBER_CALLBACK(forgive_all));
    }
    return SSL_TLSEXT_ERR_OK;
}

static int guard_other_names(SSL *ssl, void *arg)
{
    (void)arg;
    if (strcmp(SSL_get_servername(ssl, TLSEXT_NAMETYPE_host_name), "open.wild.test") != 0)
        SSL_set_verify(ssl, SSL_VERIFY_PEER, NULL);
    return 1;
}

/* The server trusts nobody, except under one name. Either of two callbacks makes the difference. */
TASK_TEST(a_session_of_one_name_does_not_open_another, .workers = 1)
{
    set_up(variant);
    SSL_CTX *lenient = SSL_CTX_new(TLS_server_method());
    equip(lenient);
    tighten(peers.server_context, NO_TRUST);
    if (variant & SERVER_JUDGES) {
        SSL_CTX_set_tlsext_servername_callback(peers.server_context,
                                               SFIBER_CALLBACK(open_one_name));
        SSL_CTX_set_tlsext_servername_arg(peers.server_context, lenient);
    } else {
        SSL_CTX_set_cert_cb(peers.server_context, SFIBER_CALLBACK(guard_other_names), NULL);
    }
    ck_assert_int_eq(visit("open.wild.test"), FULL);
    ck_assert_int_eq(visit("open.wild.test"), RESUMED);
    ck_assert_int_eq(visit("good.test"), REFUSED);
    SSL_CTX_free(lenient);
    tear_down();
}

/* NOLINTNEXTLINE(readability-non-const-parameter): OpenSSL fixes the type */
static int set_id_context(SSL *ssl, int *alert, void *arg)
{
    (void)alert, (void)arg;
    return SSL_set_session_id_context(ssl, (const void *)"own", 3);
}

TASK_TEST(a_hello_callback_that_sets_the_id_context_gets_a_full_handshake_too, .workers = 1)
{
    set_up(variant % 2 | variant / 2 * SERIALIZED);
    SSL_CTX_set_client_hello_cb(peers.server_context, SFIBER_CALLBACK(set_id_context), NULL);
    ck_assert_int_eq(visit("good.test"), FULL);
    ck_assert_int_eq(visit("good.test"), RESUMED);
    ck_assert_int_eq(visit("a.wild.test"), FULL);
    tear_down();
}

static int accept_status(SSL *ssl, void *arg)
{
    (void)ssl, (void)arg;
    return 1;
}

TASK_TEST(a_client_that_wants_a_stapled_response_does_not_resume, .workers = 1)
{
    set_up(variant);
    SSL_CTX_set_tlsext_status_type(peers.client_context, TLSEXT_STATUSTYPE_ocsp);
    SSL_CTX_set_tlsext_status_cb(peers.client_context, SFIBER_CALLBACK(accept_status));
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(visit("good.test"), FULL);
    tear_down();
}

static void set_session_late(const SSL *ssl, int event, int value)
{
    (void)value;
    if (event == SSL_CB_HANDSHAKE_START && SSL_in_before(ssl))
        SSL_set_session((SSL *)ssl, session);
}

TASK_TEST(a_session_that_a_callback_sets_is_checked_too, .workers = 1)
{
    set_up(variant);
    ck_assert_int_eq(visit("good.test"), FULL);
    SSL_CTX_set_info_callback(peers.client_context, SFIBER_CALLBACK(set_session_late));
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(finish_visit("good.test"), RESUMED);
    tighten(peers.client_context, NO_TRUST);
    make_connections(&peers, UNIX_STREAM);
    ck_assert_int_eq(finish_visit("good.test"), REFUSED);
    tear_down();
}

static unsigned find_key(SSL *ssl, const char *identity, unsigned char *key, unsigned room)
{
    (void)ssl, (void)identity, (void)room;
    memset(key, 7, 32);
    return 32;
}

static unsigned offer_key(SSL *ssl, const char *hint, char *identity, unsigned identity_room,
                          unsigned char *key, unsigned room)
{
    (void)hint, (void)identity_room;
    memcpy(identity, "me", 3);
    return find_key(ssl, identity, key, room);
}

/* OpenSSL calls that a resumption too. */
TASK_TEST(a_pre_shared_key_needs_no_certificate, .workers = 1)
{
    set_up(SERVER_JUDGES);
    ck_assert(SSL_CTX_set_ciphersuites(peers.client_context, "TLS_AES_128_GCM_SHA256"));
    ck_assert(SSL_CTX_set_session_id_context(peers.client_context, (const void *)"", 0));
    SSL_CTX_set_psk_client_callback(peers.client_context, SFIBER_CALLBACK(offer_key));
    SSL_CTX_set_psk_server_callback(peers.server_context, SFIBER_CALLBACK(find_key));
    ck_assert_int_eq(visit("good.test"), RESUMED);
    ck_assert_ptr_null(SSL_get0_peer_certificate(sfiber_tls_ssl(peers.server)));
    tear_down();
}

/* A cipher that the server has dropped, or a key that it has withdrawn. Both are TLS 1.2's. */
TASK_TEST(a_session_does_not_outlast_its_cipher_or_key, .workers = 1)
{
    set_up(1 | SERIALIZED);
    ck_assert(SSL_CTX_set_cipher_list(peers.server_context, variant ? "kPSK" : "AES128"));
    ck_assert(SSL_CTX_set_cipher_list(peers.client_context, "ALL"));
    SSL_CTX_set_psk_client_callback(peers.client_context, SFIBER_CALLBACK(offer_key));
    SSL_CTX_set_psk_server_callback(peers.server_context, SFIBER_CALLBACK(find_key));
    ck_assert_int_eq(visit("good.test"), FULL);
    if (variant)
        SSL_CTX_set_info_callback(peers.client_context, SFIBER_CALLBACK(set_session_late));
    else
        ck_assert(SSL_CTX_set_cipher_list(peers.server_context, "aECDSA+AES256"));
    ck_assert_int_eq(visit("good.test"), FULL);
    tear_down();
}

static int offered; /* certificates, to the last verification */

static int count_offered(X509_STORE_CTX *check, void *arg)
{
    (void)arg;
    offered = sk_X509_num(X509_STORE_CTX_get0_untrusted(check));
    return X509_verify_cert(check);
}

/* They would be decoded for every session of that issuer, and could push the needed ones out. */
TASK_TEST(certificates_that_a_peer_sends_needlessly_are_not_remembered, .workers = 1)
{
    set_up(SERVER_JUDGES | SERIALIZED);
    struct identity needless = make_identity("needless", NULL, 3600);
    ck_assert(SSL_CTX_add1_chain_cert(peers.client_context, needless.certificate));
    SSL_CTX_set_cert_verify_callback(peers.server_context, SFIBER_CALLBACK(count_offered), NULL);
    ck_assert_int_eq(visit("good.test"), FULL);
    ck_assert_int_eq(offered, 3);
    ck_assert_int_eq(visit("good.test"), RESUMED);
    ck_assert_int_eq(offered, 2);
    free_identity(needless);
    tear_down();
}

/* Else a client could answer the server's demand for a certificate with any session. */
TASK_TEST(a_renegotiation_resumes_nothing, .workers = 1)
{
    set_up(1);
    SSL_CTX_set_options(peers.server_context, SSL_OP_ALLOW_CLIENT_RENEGOTIATION);
    begin_visit();
    ck_assert_int_eq(shake_hands(&peers, "good.test"), 0);
    sfiber_task *server = start_on(0, read_one_byte, peers.server);
    ck_assert(SSL_renegotiate_abbreviated(sfiber_tls_ssl(peers.client)));
    assert_tls_writes(peers.client, "!");
    ck_assert_int_eq(finish(server), 1);
    ck_assert_int_eq(SSL_total_renegotiations(sfiber_tls_ssl(peers.client)), 1);
    ck_assert(!SSL_session_reused(sfiber_tls_ssl(peers.server)));
    tear_down();
}

static void resume_once(int variant)
{
    set_up(variant | SERVER_JUDGES | SERIALIZED);
    ck_assert_int_eq(visit("good.test"), FULL);
    ck_assert_int_eq(visit("good.test"), RESUMED);
    tear_down();
}

/* OpenSSL sets much up at first use, and qemu translates it. Each test's process inherits that. */
static void warm_up(void)
{
    for (int variant = 0; variant < 2; variant++)
        run_task((sfiber_run_attr){.workers = 1}, resume_once, variant);
}

void add_resumption_tests(TCase *tests)
{
    tcase_add_unchecked_fixture(tests, SFIBER_CALLBACK(warm_up), NULL);
    tcase_add_loop_test(tests, a_rule_that_refuses_the_peer_refuses_its_session, 0, VARIANTS);
    tcase_add_loop_test(tests, a_callback_that_forgives_one_fault_does_not_forgive_the_name, 0, 4);
    tcase_add_loop_test(tests, a_peer_with_a_new_certificate_gets_a_full_handshake, 0,
                        VARIANTS + 1);
    tcase_add_loop_test(tests, a_session_passes_between_contexts_that_agree, 0, 4);
    tcase_add_loop_test(tests, a_session_of_one_name_does_not_open_another, 0, VARIANTS);
    tcase_add_loop_test(tests, a_hello_callback_that_sets_the_id_context_gets_a_full_handshake_too,
                        0, 4);
    tcase_add_loop_test(tests, a_client_that_wants_a_stapled_response_does_not_resume, 0, 2);
    tcase_add_loop_test(tests, a_session_that_a_callback_sets_is_checked_too, 0, 2);
    tcase_add_test(tests, a_pre_shared_key_needs_no_certificate);
    tcase_add_loop_test(tests, a_session_does_not_outlast_its_cipher_or_key, 0, 2);
    tcase_add_test(tests, certificates_that_a_peer_sends_needlessly_are_not_remembered);
    tcase_add_test(tests, a_renegotiation_resumes_nothing);
}
