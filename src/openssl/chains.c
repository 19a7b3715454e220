#include "chains.h"

#include <openssl/x509v3.h>
#include <pthread.h>

#include "bytes.h"

#define MOST_ISSUERS 64
#define LARGEST_CHAIN (32 * 1024U)

/* Certificates are kept encoded, since an X509 must not outlive its library context. */
static struct chain {
    uint64_t issuer;
    struct sf_bytes encoded;
} chains[MOST_ISSUERS];
static unsigned chains_added; /* the oldest makes room */
static pthread_mutex_t chains_lock = PTHREAD_MUTEX_INITIALIZER;

static uint64_t hash_bytes(uint64_t hash, const unsigned char *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        hash = hash * 1000003 + bytes[i];
    return hash;
}

/* A collision costs only a full handshake. */
static uint64_t hash_issuer(X509 *certificate)
{
    const unsigned char *name = NULL;
    size_t size = 0;
    X509_NAME_get0_der(X509_get_issuer_name(certificate), &name, &size);
    uint64_t hash = hash_bytes(1, name, size);
    const ASN1_OCTET_STRING *key = X509_get0_authority_key_id(certificate);
    return key ? hash_bytes(hash, ASN1_STRING_get0_data(key), (size_t)ASN1_STRING_length(key))
               : hash;
}

static struct chain *find_chain(uint64_t issuer)
{
    for (size_t i = 0; i < MOST_ISSUERS; i++)
        if (chains[i].issuer == issuer)
            return &chains[i];
    return NULL;
}

static bool append_encoded(struct sf_bytes *encoded, const X509 *certificate)
{
    unsigned char *bytes = NULL;
    int size = i2d_X509(certificate, &bytes);
    bool added = size > 0 && encoded->size + (size_t)size <= LARGEST_CHAIN &&
                 sf_bytes_append(encoded, bytes, (size_t)size);
    OPENSSL_free(bytes);
    return added;
}

void sf_tls_remember_chain(const SSL *ssl)
{
    /* Not all that was sent: one peer could then spoil the entry for the others of its issuer. */
    STACK_OF(X509) *verified = SSL_get0_verified_chain(ssl);
    if (SSL_get_verify_result(ssl) != X509_V_OK)
        return;
    struct sf_bytes encoded = {0};
    for (int i = 1; i < sk_X509_num(verified) - 1; i++)
        if (!append_encoded(&encoded, sk_X509_value(verified, i)))
            break;
    if (!encoded.memory)
        return;
    uint64_t issuer = hash_issuer(SSL_get0_peer_certificate(ssl));

    pthread_mutex_lock(&chains_lock);
    struct chain *chain = find_chain(issuer);
    if (!chain)
        chain = &chains[chains_added++ % MOST_ISSUERS];
    sf_bytes_clear(&chain->encoded);
    *chain = (struct chain){issuer, encoded};
    pthread_mutex_unlock(&chains_lock);
}

static void add_remembered(STACK_OF(X509) * list, uint64_t issuer)
{
    struct sf_bytes encoded = {0};
    pthread_mutex_lock(&chains_lock);
    const struct chain *chain = find_chain(issuer);
    if (chain && chain->encoded.size)
        sf_bytes_append(&encoded, sf_bytes_front(&chain->encoded), chain->encoded.size);
    pthread_mutex_unlock(&chains_lock);

    while (encoded.size) {
        const unsigned char *start = (const void *)sf_bytes_front(&encoded), *end = start;
        X509 *certificate = d2i_X509(NULL, &end, (long)encoded.size);
        if (!certificate || !sk_X509_push(list, certificate)) {
            X509_free(certificate);
            break;
        }
        sf_bytes_drop(&encoded, (size_t)(end - start));
    }
    sf_bytes_clear(&encoded);
}

STACK_OF(X509) * sf_tls_recall_chain(const SSL *ssl)
{
    X509 *own = SSL_get0_peer_certificate(ssl);
    STACK_OF(X509) *sent = SSL_get_peer_cert_chain(ssl), *list = sk_X509_new_null();
    bool whole = list && X509_add_cert(list, own, X509_ADD_FLAG_UP_REF);
    /* Only a client's list of what the peer sent begins with the peer's own certificate. */
    for (int i = SSL_is_server(ssl) ? 0 : 1; whole && i < sk_X509_num(sent); i++)
        whole = X509_add_cert(list, sk_X509_value(sent, i), X509_ADD_FLAG_UP_REF);
    if (!whole) {
        sk_X509_pop_free(list, X509_free);
        return NULL;
    }
    if (!sent)
        add_remembered(list, hash_issuer(own));
    return list;
}
