/* SIGEV_THREAD: glibc starts these threads without calling pthread_create by name. */
#include <aio.h>
#include <mqueue.h>
#include <netdb.h>
#include <time.h>

#include "abi/abi.h"

static void wrap_notification(struct sigevent *event)
{
    if (event->sigev_notify == SIGEV_THREAD)
        event->sigev_notify_function = SFIBER_CALLBACK(event->sigev_notify_function);
}

static struct sigevent *wrapped_copy(const struct sigevent *event, struct sigevent *copy)
{
    if (!event)
        return NULL;
    *copy = *event;
    wrap_notification(copy);
    return copy;
}

int SF_INTERPOSE(timer_create)(clockid_t clock, struct sigevent *event, timer_t *timer)
{
    struct sigevent copy;
    return SF_REAL(timer_create)(clock, wrapped_copy(event, &copy), timer);
}

int SF_INTERPOSE(mq_notify)(mqd_t queue, const struct sigevent *event)
{
    struct sigevent copy;
    return SF_REAL(mq_notify)(queue, wrapped_copy(event, &copy));
}

int SF_INTERPOSE(getaddrinfo_a)(int mode, struct gaicb *list[], int count, struct sigevent *event)
{
    struct sigevent copy;
    return SF_REAL(getaddrinfo_a)(mode, list, count, wrapped_copy(event, &copy));
}

/* glibc reads a request's event when the request ends, so these change it where it lies. */
#define AIO_FAMILY(suffix)                                                                         \
    int SF_INTERPOSE(aio_read##suffix)(struct aiocb * request)                                     \
    {                                                                                              \
        wrap_notification(&request->aio_sigevent);                                                 \
        return ((__typeof__(&aio_read))sf_real_aio_read##suffix)(request);                         \
    }                                                                                              \
    int SF_INTERPOSE(aio_write##suffix)(struct aiocb * request)                                    \
    {                                                                                              \
        wrap_notification(&request->aio_sigevent);                                                 \
        return ((__typeof__(&aio_write))sf_real_aio_write##suffix)(request);                       \
    }                                                                                              \
    int SF_INTERPOSE(aio_fsync##suffix)(int operation, struct aiocb *request)                      \
    {                                                                                              \
        wrap_notification(&request->aio_sigevent);                                                 \
        return ((__typeof__(&aio_fsync))sf_real_aio_fsync##suffix)(operation, request);            \
    }                                                                                              \
    int SF_INTERPOSE(lio_listio##suffix)(int mode, struct aiocb *const list[], int count,          \
                                         struct sigevent *event)                                   \
    {                                                                                              \
        for (int i = 0; i < count; i++) {                                                          \
            if (list[i])                                                                           \
                wrap_notification(&list[i]->aio_sigevent);                                         \
        }                                                                                          \
        struct sigevent copy;                                                                      \
        return ((__typeof__(&lio_listio))sf_real_lio_listio##suffix)(mode, list, count,            \
                                                                     wrapped_copy(event, &copy));  \
    }
AIO_FAMILY()
AIO_FAMILY(64)
