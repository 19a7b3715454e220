/* A buffered reader, for protocols made of lines and counted fields. */
#ifndef SFIBER_READER_H
#define SFIBER_READER_H

#include <stddef.h>
#include <sys/types.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>

SFIBER_BEGIN_DECLS

typedef struct sfiber_reader sfiber_reader;

/**
 * sfiber_reader_create - make a buffered reader for a descriptor
 *
 * The buffer starts with `capacity` bytes, or 4096 if that is 0. It grows as the bytes of a longer
 * record arrive, and shrinks again afterwards. A read that fails consumes nothing, so it can be
 * repeated after a timeout. One task at a time may use a reader.
 *
 * An error that breaks the connection, such as -ECONNRESET, is repeated where read(2) would go on
 * to report a clean end. Past its deadline a read still takes what has come, in up to 256 pieces.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` is NULL.
 *   -EBADF   `fd` is negative.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_reader_create(sfiber_reader **out, int fd, size_t capacity);

/* Reads as sfiber_read() does, from `source`. */
typedef ssize_t sfiber_read_fn(void *source, void *buf, size_t len, sfiber_time deadline);

/**
 * sfiber_reader_create_from - make a buffered reader for any source of bytes
 *
 * Like sfiber_reader_create(), but the reader gets its bytes by calling `read` with `source`, in
 * the task that reads. That returns a count of at most `len`, 0 at the end, or a negative errno
 * value, which the reader passes on. Between the calls for one record, the reader lets other tasks
 * run and notices a cancellation, even if `read` never waits.
 *
 * If `read` throws, or its fiber is unwound or destroyed, the reader keeps the bytes that it had
 * and can be used again. `read` must not be left by longjmp(3).
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` or `read` is NULL.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_reader_create_from(sfiber_reader **out, sfiber_read_fn *read, void *source,
                                         size_t capacity);

/**
 * sfiber_reader_destroy - free a reader
 *
 * Buffered bytes are dropped, and the descriptor stays open. NULL is ignored.
 */
SFIBER_API void sfiber_reader_destroy(sfiber_reader *reader);

/**
 * sfiber_reader_read - read whatever a reader has
 *
 * Gives at most `len` buffered bytes, and waits only if there are none.
 *
 * Returns: The number of bytes, 0 at the end, or a negative errno value: one of those below or of
 * sfiber_read().
 *
 * Errors:
 *   -EHOSTUNREACH  The peer stopped answering, and the kernel gave the connection up. read(2) calls
 *                  this ETIMEDOUT, which here means only the deadline.
 *   -EINVAL        `reader` or `buf` is NULL.
 *   -EBUSY         Another task is reading from `reader`.
 */
SFIBER_API ssize_t sfiber_reader_read(sfiber_reader *reader, void *buf, size_t len,
                                      sfiber_time deadline);

/**
 * sfiber_reader_read_exact - read an exact number of bytes
 *
 * Gives all `len` bytes or none.
 *
 * Returns: `len`, 0 if the stream ended before the first byte, or a negative errno value: one of
 * those below or of sfiber_reader_read().
 *
 * Errors:
 *   -ENODATA  The stream ended part of the way. sfiber_reader_read() gives the rest.
 *   -ENOMEM   The buffer could not grow.
 */
SFIBER_API ssize_t sfiber_reader_read_exact(sfiber_reader *reader, void *buf, size_t len,
                                            sfiber_time deadline);

/**
 * sfiber_reader_read_until - read up to and including a delimiter
 *
 * `delimiter` is a string, such as "\n" or "\r\n\r\n"; "" stands for one zero byte. The record,
 * with its delimiter, goes into the `limit` bytes of `buf`. No terminating zero is added.
 *
 * Returns: The record's length, 0 if the stream ended before its first byte, or a negative errno
 * value: one of those below or of sfiber_reader_read().
 *
 * Errors:
 *   -EMSGSIZE  The first `limit` bytes hold no delimiter. They stay buffered.
 *   -ENODATA   The stream ended part of the way. sfiber_reader_read() gives the rest.
 *   -EINVAL    `delimiter` is NULL, or longer than `limit`.
 *   -ENOMEM    The buffer could not grow.
 */
SFIBER_API ssize_t sfiber_reader_read_until(sfiber_reader *reader, const char *delimiter, void *buf,
                                            size_t limit, sfiber_time deadline);

/**
 * sfiber_reader_buffered - count the bytes that a reader holds
 *
 * Returns: How many bytes can be read without touching the descriptor; 0 for NULL.
 */
SFIBER_API size_t sfiber_reader_buffered(const sfiber_reader *reader);

SFIBER_END_DECLS

#endif
