/* Splits a client's input into commands, with hiredis's reader. */
#ifndef EXAMPLES_KV_PARSER_H
#define EXAMPLES_KV_PARSER_H

#include "kv/word.h"

#include <hiredis.h>
#include <stdbool.h>

enum {
    COMMAND_MAX_WORDS = 1024,
    COMMAND_MAX_BYTES = 4 * 1024 * 1024
};

struct parser {
    redisReader *reader;
    redisReplyObjectFunctions functions;
    bool is_inline;   /* a line of words, as typed into telnet, rather than an array */
    bool ends_in_cr;  /* the input so far does */
    size_t size;      /* bytes of the current command so far */
    size_t announced; /* the length of its array */
    size_t count;
    struct word *words[COMMAND_MAX_WORDS];
};

enum parse_result {
    PARSE_MORE,
    PARSE_COMMAND, /* it is in `words` until the next call */
    PARSE_ERROR
};

bool parser_init(struct parser *parser);
void parser_free(struct parser *parser);

/* Takes input from `*next` on, up to the end of one command. */
enum parse_result parser_next(struct parser *parser, const char **next, const char *end);

#endif
