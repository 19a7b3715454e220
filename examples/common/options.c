#include "common/options.h"

#include <err.h>
#include <getopt.h>
#include <limits.h>
#include <sfiber.h>
#include <stdio.h>
#include <stdlib.h>

static _Noreturn void usage(const char *program, enum server_kind kind, int status)
{
    FILE *out = status ? stderr : stdout;
    fprintf(out, "usage: %s [OPTION]... [PORT%s]\n", program,
            kind >= SERVER_HTTP ? " [FOLDER]" : "");
    fputs("  PORT             0 picks a free one\n"
          "  --host ADDRESS   where to listen (default: loopback)\n"
          "  --workers N      threads (default: one for each CPU)\n"
          "  --linger-ms N    time for a closing client to take its replies (default: 5000)\n",
          out);
    if (kind >= SERVER_HTTP)
        fputs("  --idle-ms N      drop a client that does nothing for this long (default: 60000)\n"
              "  --request-ms N   time allowed for sending a request (default: 10000)\n",
              out);
    if (kind >= SERVER_HTTPS)
        fputs("  --cert FILE      certificate chain, in PEM (required)\n"
              "  --key FILE       private key, in PEM (required)\n",
              out);
    exit(status);
}

static unsigned number(const char *name, const char *text, unsigned min, unsigned max)
{
    char *end;
    long long value = strtoll(text, &end, 10);
    if (end == text || *end || value < min || value > max)
        errx(2, "%s must be a number from %u to %u, not '%s'", name, min, max, text);
    return (unsigned)value;
}

struct options options_parse(int argc, char **argv, enum server_kind kind, uint16_t default_port)
{
    static const struct option known[] = {
        {"help", no_argument, NULL, 'h'},
        {"host", required_argument, NULL, 'a'},
        {"workers", required_argument, NULL, 'w'},
        {"linger-ms", required_argument, NULL, 'l'},
        {"idle-ms", required_argument, NULL, 'i'},
        {"request-ms", required_argument, NULL, 'r'},
        {"cert", required_argument, NULL, 'c'},
        {"key", required_argument, NULL, 'k'},
        {0},
    };
    struct options options = {.port = default_port,
                              .workers = SFIBER_ALL_CPUS,
                              .idle_ms = 60000,
                              .request_ms = 10000,
                              .linger_ms = 5000};

    for (int option; (option = getopt_long(argc, argv, "h", known, NULL)) != -1;) {
        if (option == 'a')
            options.host = optarg;
        else if (option == 'w')
            options.workers = number("--workers", optarg, 1, SFIBER_WORKERS_MAX);
        else if (option == 'l')
            options.linger_ms = number("--linger-ms", optarg, 1, UINT_MAX);
        else if (option == 'i' && kind >= SERVER_HTTP)
            options.idle_ms = number("--idle-ms", optarg, 1, UINT_MAX);
        else if (option == 'r' && kind >= SERVER_HTTP)
            options.request_ms = number("--request-ms", optarg, 1, UINT_MAX);
        else if (option == 'c' && kind >= SERVER_HTTPS)
            options.certificate = optarg;
        else if (option == 'k' && kind >= SERVER_HTTPS)
            options.key = optarg;
        else
            usage(argv[0], kind, option == 'h' ? 0 : 2);
    }
    if (optind < argc)
        options.port = (uint16_t)number("the port", argv[optind++], 0, UINT16_MAX);
    if (optind < argc && kind >= SERVER_HTTP)
        options.folder = argv[optind++];
    if (optind < argc || (kind >= SERVER_HTTPS && !(options.certificate && options.key)))
        usage(argv[0], kind, 2);
    return options;
}
