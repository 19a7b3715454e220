#include "base/fatal.h"

#include <errno.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

struct line {
    size_t length;
    char text[512];
};

static void add_char(struct line *line, char c)
{
    /* Names come from the program, and must not break the line. */
    if (line->length < sizeof(line->text) - 1)
        line->text[line->length++] = (char)((unsigned char)c < ' ' ? '?' : c);
}

static void add_text(struct line *line, const char *text)
{
    while (*text)
        add_char(line, *text++);
}

static void add_number(struct line *line, uintmax_t number, unsigned base)
{
    uintmax_t place = 1;
    while (number / place >= base)
        place *= base;
    for (; place; place /= base)
        add_char(line, "0123456789abcdef"[number / place % base]);
}

static void add_signed(struct line *line, intmax_t number)
{
    if (number < 0)
        add_char(line, '-');
    add_number(line, number < 0 ? -(uintmax_t)number : (uintmax_t)number, 10);
}

static void report(const char *format, va_list arguments)
{
    struct line line;
    line.length = 0;
    add_text(&line, "sfiber: ");
    for (const char *c = format; *c; c++) {
        if (*c != '%') {
            add_char(&line, *c);
            continue;
        }
        switch (*++c) {
        case 's':
            add_text(&line, va_arg(arguments, const char *));
            break;
        case 'd':
            add_signed(&line, va_arg(arguments, int));
            break;
        case 'u':
            add_number(&line, va_arg(arguments, unsigned), 10);
            break;
        case 'z':
            c++;
            add_number(&line, va_arg(arguments, size_t), 10);
            break;
        case 'p':
            add_text(&line, "0x");
            add_number(&line, (uintptr_t)va_arg(arguments, void *), 16);
            break;
        default:
            add_char(&line, *c);
        }
    }
    line.text[line.length++] = '\n';
    while (write(STDERR_FILENO, line.text, line.length) < 0 && errno == EINTR)
        continue;
}

void sf_report(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    report(format, arguments);
    va_end(arguments);
}

void sf_fatal(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    report(format, arguments);
    va_end(arguments);
    abort();
}
