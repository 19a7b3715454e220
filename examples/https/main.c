/* The HTTP server over TLS. Usage: https --cert FILE --key FILE [OPTION]... [PORT [FOLDER]] */
#include "common/server.h"
#include "http/connection.h"
#include "https/tls.h"

#include <err.h>
#include <openssl/err.h>
#include <signal.h>

struct secure_site {
    struct site site;
    SSL_CTX *tls;
};

static void serve_client(int fd, void *arg)
{
    const struct secure_site *secure = arg;
    struct stream stream;
    if (tls_accept(&stream, secure->tls, fd, sfiber_after_ms(secure->site.request_ms)) == 0) {
        http_serve(&stream, &secure->site);
        tls_free(&stream);
    }
}

static _Noreturn void fail(const char *what, const char *file)
{
    ERR_print_errors_fp(stderr);
    errx(1, "cannot use the %s %s", what, file);
}

int main(int argc, char **argv)
{
    struct options options = options_parse(argc, argv, SERVER_HTTPS, 8443);
    struct secure_site secure;
    site_init(&secure.site, &options);

    secure.tls = SSL_CTX_new(TLS_server_method());
    if (!secure.tls || !SSL_CTX_set_min_proto_version(secure.tls, TLS1_2_VERSION))
        fail("library", "OpenSSL");
    if (!SSL_CTX_use_certificate_chain_file(secure.tls, options.certificate))
        fail("certificate", options.certificate);
    if (!SSL_CTX_use_PrivateKey_file(secure.tls, options.key, SSL_FILETYPE_PEM) ||
        !SSL_CTX_check_private_key(secure.tls))
        fail("key", options.key);
    SSL_CTX_set_mode(secure.tls, SSL_MODE_RELEASE_BUFFERS); /* idle connections stay small */

    signal(SIGPIPE, SIG_IGN); /* OpenSSL writes to the socket itself */
    int status = server_run(&options, "https", serve_client, &secure);
    SSL_CTX_free(secure.tls);
    return status;
}
