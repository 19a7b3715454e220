#include "queue_bio.h"

/* A hello takes a few KiB. One that is larger than this is not kept. */
#define LARGEST_HELLO (128 * 1024U)

static void keep_hello(sfiber_tls *tls, const char *data, size_t count)
{
    tls->keeps_hello =
        tls->hello.size + count <= LARGEST_HELLO && sf_bytes_append(&tls->hello, data, count);
}

/* It never reports the end of the stream: operation.c judges that. */
static int take_incoming(BIO *bio, char *buf, size_t len, size_t *count)
{
    sfiber_tls *tls = BIO_get_data(bio);
    *count = len < tls->incoming.size ? len : tls->incoming.size;
    if (*count == 0 || tls->ration == 0) {
        *count = 0;
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(buf, sf_bytes_front(&tls->incoming), *count);
    if (tls->keeps_hello)
        keep_hello(tls, buf, *count);
    tls->ration--;
    sf_bytes_drop(&tls->incoming, *count);
    return 1;
}

static int add_outgoing(BIO *bio, const char *data, size_t len, size_t *count)
{
    sfiber_tls *tls = BIO_get_data(bio);
    if (len && !tls->output_end && !sf_bytes_append(&tls->outgoing, data, len)) {
        sf_tls_note_failure(tls, -ENOMEM, NULL);
        return 0;
    }
    *count = len;
    return 1;
}

static long control_queues(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

/* Made once for the process, or again if there was no memory. */
static BIO_METHOD *queue_method(void)
{
    static BIO_METHOD *_Atomic shared;
    BIO_METHOD *existing = shared;
    if (existing)
        return existing;
    BIO_METHOD *method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "sfiber");
    if (!method)
        return NULL;
    BIO_meth_set_read_ex(method, take_incoming);
    BIO_meth_set_write_ex(method, add_outgoing);
    BIO_meth_set_ctrl(method, control_queues);
    if (atomic_compare_exchange_strong(&shared, &existing, method))
        return method;
    BIO_meth_free(method);
    return existing;
}

int sf_tls_attach_bio(sfiber_tls *tls)
{
    BIO_METHOD *method = queue_method();
    BIO *bio = method ? BIO_new(method) : NULL;
    if (!bio)
        return -ENOMEM;
    BIO_set_data(bio, tls);
    BIO_set_init(bio, 1);
    SSL_set_bio(tls->ssl, bio, bio);
    return 0;
}
