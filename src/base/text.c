#include "base/text.h"

#include <stdint.h>

static void add_char(struct sf_text *text, char c)
{
    if (text->length < text->capacity)
        text->start[text->length++] = c;
}

/* Names come from the program, and must not break the line. */
static void add_string(struct sf_text *text, const char *string)
{
    for (; *string; string++)
        add_char(text, (char)((unsigned char)*string < ' ' ? '?' : *string));
}

static void add_number(struct sf_text *text, uintmax_t number, unsigned base)
{
    uintmax_t place = 1;
    while (number / place >= base)
        place *= base;
    for (; place; place /= base)
        add_char(text, "0123456789abcdef"[number / place % base]);
}

static void add_signed(struct sf_text *text, intmax_t number)
{
    if (number < 0)
        add_char(text, '-');
    add_number(text, number < 0 ? -(uintmax_t)number : (uintmax_t)number, 10);
}

void sf_text_add_list(struct sf_text *text, const char *format, va_list arguments)
{
    for (const char *c = format; *c; c++) {
        if (*c != '%') {
            add_char(text, *c);
            continue;
        }
        switch (*++c) {
        case 's':
            add_string(text, va_arg(arguments, const char *));
            break;
        case 'd':
            add_signed(text, va_arg(arguments, int));
            break;
        case 'u':
            add_number(text, va_arg(arguments, unsigned), 10);
            break;
        case 'z':
            c++;
            add_number(text, va_arg(arguments, size_t), 10);
            break;
        case 'p':
            add_string(text, "0x");
            add_number(text, (uintptr_t)va_arg(arguments, void *), 16);
            break;
        default:
            add_char(text, *c);
        }
    }
}

void sf_text_add(struct sf_text *text, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    sf_text_add_list(text, format, arguments);
    va_end(arguments);
}
