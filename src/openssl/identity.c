#include "identity.h"

#include <arpa/inet.h>
#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <stdbool.h>
#include <string.h>

#define LONGEST_NAME 253

struct identity {
    char host[LONGEST_NAME + 1];
    unsigned char address[sizeof(struct in6_addr)];
    size_t address_size; /* 0 for a host name */
};

/* To OpenSSL an empty name means any host, and a leading dot any host of the domain. */
static bool parse_identity(struct identity *identity, const char *name)
{
    if (!name || name[0] == '.')
        return false;
    /* Certificates hold neither an IPv6 zone nor the dot that ends an absolute name. */
    size_t len = strchr(name, ':') ? strcspn(name, "%") : strlen(name);
    if (len && name[len - 1] == '.')
        len--;
    if (len == 0 || len > LONGEST_NAME)
        return false;
    *identity = (struct identity){0};
    memcpy(identity->host, name, len);
    if (inet_pton(AF_INET, identity->host, identity->address) == 1)
        identity->address_size = sizeof(struct in_addr);
    else if (inet_pton(AF_INET6, identity->host, identity->address) == 1)
        identity->address_size = sizeof(struct in6_addr);
    return true;
}

int sf_tls_expect_server(SSL *ssl, const char *name)
{
    struct identity identity;
    if (!parse_identity(&identity, name))
        return -EINVAL;
    X509_VERIFY_PARAM *check = SSL_get0_param(ssl);
    X509_VERIFY_PARAM_set_hostflags(check, X509_VERIFY_PARAM_get_hostflags(check) |
                                               X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    SSL_set_verify(ssl, SSL_get_verify_mode(ssl) | SSL_VERIFY_PEER, SSL_get_verify_callback(ssl));
    /* An address is never sent as the server's name (RFC 6066, 3). */
    bool set = identity.address_size
                   ? X509_VERIFY_PARAM_set1_ip(check, identity.address, identity.address_size)
                   : X509_VERIFY_PARAM_set1_host(check, identity.host, 0) &&
                         SSL_set_tlsext_host_name(ssl, identity.host);
    ERR_clear_error();
    return set ? 0 : -ENOMEM;
}
