#include "server.h"

#include <openssl/err.h>
#include <openssl/rand.h>
#include <strings.h>

#include "operation.h"
#include "reverify.h"

/* In the extension, the length of the list, the type of the name and its length come first. */
#define NAME_OFFSET 5

/* What a callback may set for one name, and must not leave behind for another. */
struct settings {
    SSL_CTX *context;
    X509_STORE *own_store;
    bool knows_store;
    SSL_verify_cb callback;
    int mode, depth;
    unsigned long flags;
    uint64_t options;
};

struct id_context {
    unsigned char bytes[SSL_MAX_SID_CTX_LENGTH];
    unsigned size;
};

struct acceptance {
    SSL *ssl;
    struct settings initial;
    char *name; /* in the hello; OpenSSL gives a TLS 1.2 session's own in its place */
    bool no_memory_for_name;
    bool replayed;
    struct id_context users, unmatched; /* if replayed */
};

static void save_settings(struct settings *settings, SSL *ssl)
{
    *settings = (struct settings){.context = SSL_get_SSL_CTX(ssl),
                                  .callback = SSL_get_verify_callback(ssl),
                                  .mode = SSL_get_verify_mode(ssl),
                                  .depth = SSL_get_verify_depth(ssl),
                                  .flags = X509_VERIFY_PARAM_get_flags(SSL_get0_param(ssl)),
                                  .options = SSL_get_options(ssl)};
    SSL_CTX_up_ref(settings->context);
    settings->knows_store = sf_tls_get_own_store(ssl, &settings->own_store);
    if (settings->own_store)
        X509_STORE_up_ref(settings->own_store);
}

/* A verify callback cannot be taken away, only replaced. This one does what none would. */
static int verify_as_store_does(int passed, X509_STORE_CTX *check)
{
    X509_STORE_CTX_verify_cb stores = X509_STORE_get_verify_cb(X509_STORE_CTX_get0_store(check));
    return stores ? stores(passed, check) : passed;
}

static bool restore_settings(const struct settings *settings, SSL *ssl)
{
    bool gained_callback = !settings->callback && SSL_get_verify_callback(ssl);
    SSL_set_verify(ssl, settings->mode,
                   gained_callback ? verify_as_store_does : settings->callback);
    SSL_set_verify_depth(ssl, settings->depth);
    X509_VERIFY_PARAM_clear_flags(SSL_get0_param(ssl), ~settings->flags);
    X509_VERIFY_PARAM_set_flags(SSL_get0_param(ssl), settings->flags);
    SSL_clear_options(ssl, ~settings->options);
    SSL_set_options(ssl, settings->options);
    return SSL_set_SSL_CTX(ssl, settings->context) &&
           (!settings->knows_store || SSL_set1_verify_cert_store(ssl, settings->own_store));
}

static void note_name(SSL *ssl, int from_server, int type, const unsigned char *data, int size,
                      void *arg)
{
    (void)ssl, (void)from_server;
    struct acceptance *acceptance = arg;
    if (type != TLSEXT_TYPE_server_name || size < NAME_OFFSET)
        return;
    free(acceptance->name);
    acceptance->name = strndup((const char *)data + NAME_OFFSET, (size_t)size - NAME_OFFSET);
    acceptance->no_memory_for_name |= !acceptance->name;
}

static void watch_names(SSL *ssl, struct acceptance *acceptance)
{
    SSL_set_tlsext_debug_callback(ssl, (acceptance ? note_name : NULL));
    SSL_set_tlsext_debug_arg(ssl, acceptance);
}

static const char *requested_name(const SSL *ssl, const struct acceptance *acceptance)
{
    return SSL_version(ssl) == TLS1_3_VERSION ? SSL_get_servername(ssl, TLSEXT_NAMETYPE_host_name)
                                              : acceptance->name;
}

static bool is_same_name(const char *one, const char *other)
{
    return one && other ? strcasecmp(one, other) == 0 : one == other;
}

/* Before TLS 1.3 a session brings its cipher, which OpenSSL looks for only in the client's list. */
static bool may_keep_cipher(const SSL *ssl)
{
    const SSL_CIPHER *cipher = SSL_get_current_cipher(ssl);
    STACK_OF(SSL_CIPHER) *allowed = SSL_get_ciphers(ssl);
    for (int i = 0; i < sk_SSL_CIPHER_num(allowed); i++)
        if (SSL_CIPHER_get_id(sk_SSL_CIPHER_value(allowed, i)) == SSL_CIPHER_get_id(cipher))
            return true;
    return false;
}

static bool may_resume_client(SSL *ssl, const char *name)
{
    /* A name may have rules of its own in the certificate callback, which a resumption skips. */
    if (!is_same_name(name, SSL_SESSION_get0_hostname(SSL_get0_session(ssl))))
        return false;
    /* Only a full handshake asks the program whether a pre-shared key is still good. */
    if (!may_keep_cipher(ssl) || SSL_get_psk_identity(ssl))
        return false;
    int mode = SSL_get_verify_mode(ssl);
    bool asks = mode & SSL_VERIFY_PEER;
    if (SSL_get0_peer_certificate(ssl))
        return asks && sf_tls_reverify(ssl);
    bool asks_later = SSL_version(ssl) == TLS1_3_VERSION && (mode & SSL_VERIFY_POST_HANDSHAKE);
    return !asks || asks_later || !(mode & SSL_VERIFY_FAIL_IF_NO_PEER_CERT);
}

static struct id_context get_id_context(const SSL_SESSION *session)
{
    struct id_context id = {0};
    const unsigned char *bytes = SSL_SESSION_get0_id_context(session, &id.size);
    memcpy(id.bytes, bytes, id.size);
    return id;
}

static bool replay_hello(sfiber_tls *tls, struct acceptance *acceptance)
{
    SSL *ssl = tls->ssl;
    struct id_context *unmatched = &acceptance->unmatched;
    /* The last resort, if a callback has undone the first replay's ID context. */
    bool hides_session = acceptance->replayed;
    if (hides_session)
        SSL_CTX_remove_session(acceptance->initial.context, SSL_get0_session(ssl));
    tls->keeps_hello = !hides_session;
    acceptance->replayed = true;
    acceptance->users = get_id_context(SSL_get0_session(ssl));
    unmatched->size = sizeof unmatched->bytes;
    if (tls->incoming.size &&
        !sf_bytes_append(&tls->hello, sf_bytes_front(&tls->incoming), tls->incoming.size))
        return false;
    sf_bytes_clear(&tls->incoming);
    tls->incoming = tls->hello;
    tls->hello = (struct sf_bytes){0};
    if (RAND_bytes(unmatched->bytes, sizeof unmatched->bytes) != 1 ||
        !restore_settings(&acceptance->initial, ssl) || !SSL_clear(ssl) ||
        !SSL_set_session(ssl, NULL))
        return false;
    SSL_set_verify_result(ssl, X509_V_OK);
    SSL_set_accept_state(ssl);
    if (hides_session)
        SSL_set_options(ssl, SSL_OP_NO_TICKET);
    return SSL_set_session_id_context(ssl, unmatched->bytes, unmatched->size);
}

/* Whether the session began in the replay. That of a pre-shared key does, yet counts as reused. */
static bool is_from_replay(const SSL_SESSION *session, const struct acceptance *acceptance)
{
    struct id_context id = get_id_context(session);
    return acceptance->replayed && memcmp(&id, &acceptance->unmatched, sizeof id) == 0;
}

/* Follows each answer to a hello, before that is sent. A client may be asked for a second hello. */
static int screen_session(sfiber_tls *tls, struct acceptance *acceptance)
{
    SSL_SESSION *session = SSL_get0_session(tls->ssl);
    const char *name = requested_name(tls->ssl, acceptance);
    bool can_replay = tls->keeps_hello, from_replay = is_from_replay(session, acceptance);
    tls->keeps_hello = false;
    if (acceptance->no_memory_for_name)
        return -ENOMEM;
    if (from_replay)
        SSL_SESSION_set1_id_context(session, acceptance->users.bytes, acceptance->users.size);
    /* OpenSSL itself records the name only if a callback took it. */
    if (from_replay || !SSL_session_reused(tls->ssl))
        return SSL_SESSION_set1_hostname(session, name) ? 0 : -ENOMEM;
    if (may_resume_client(tls->ssl, name))
        return 0;
    sf_bytes_clear(&tls->outgoing);
    if (!can_replay)
        return sf_tls_note_failure(tls, -EKEYREJECTED, SF_TLS_SESSION_REFUSED);
    return replay_hello(tls, acceptance) ? 0 : -ENOMEM;
}

static int run_screened(sfiber_tls *tls, struct acceptance *acceptance, sfiber_time deadline)
{
    struct sf_tls_call call = {.operation = SF_TLS_HANDSHAKE, .deadline = deadline};
    while (!tls->failure) {
        size_t queued = tls->outgoing.size;
        int err = (int)sf_tls_attempt(tls, &call);
        if (err != -EAGAIN)
            return err;
        /* No client can finish before it has our answer, so every hello is screened. */
        bool answered = tls->outgoing.size > queued && SSL_get0_session(tls->ssl);
        err = answered ? screen_session(tls, acceptance) : 0;
        ERR_clear_error();
        if (!tls->keeps_hello)
            sf_bytes_clear(&tls->hello);
        if (!err)
            err = sf_tls_feed(tls, &call);
        if (err)
            return err;
    }
    return tls->failure;
}

static void end_acceptance(struct acceptance *acceptance)
{
    SSL *ssl = acceptance->ssl;
    watch_names(ssl, NULL);
    /* Nothing would screen a session that a later hello names. */
    SSL_set_options(ssl, SSL_OP_NO_SESSION_RESUMPTION_ON_RENEGOTIATION);
    if (acceptance->replayed)
        SSL_set_session_id_context(ssl, acceptance->users.bytes, acceptance->users.size);
    free(acceptance->name);
    X509_STORE_free(acceptance->initial.own_store);
    SSL_CTX_free(acceptance->initial.context);
}

int sf_tls_run_server(sfiber_tls *tls, sfiber_time deadline)
{
    SSL *ssl = tls->ssl;
    __attribute__((cleanup(end_acceptance))) struct acceptance acceptance = {.ssl = ssl};
    SSL_set_accept_state(ssl);
    save_settings(&acceptance.initial, ssl);
    watch_names(ssl, &acceptance);
    tls->keeps_hello = true;
    return run_screened(tls, &acceptance, deadline);
}
