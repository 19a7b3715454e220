/* Formatting into a buffer. Safe in a signal handler, and on a nearly full stack. */
#ifndef SF_BASE_TEXT_H
#define SF_BASE_TEXT_H

#include <stdarg.h>
#include <stddef.h>

/* What does not fit is dropped. Nothing ends it with a zero. */
struct sf_text {
    char *start;
    size_t length;
    size_t capacity;
};

/* The format knows %s, %d, %u, %zu and %p. Control characters in a %s become '?'. */
__attribute__((format(printf, 2, 3))) void sf_text_add(struct sf_text *text, const char *format,
                                                       ...);
void sf_text_add_list(struct sf_text *text, const char *format, va_list arguments);

#endif
