/*
 * The structs that the second release added, filled in by name. It compiles as C and as C++, and
 * gives no warning with that release's headers.
 */
#include <sfiber.h>

sfiber_once once = SFIBER_ONCE_INIT;

#ifdef __cplusplus
sfiber_dial_attr dial_attr = {};
sfiber_unix_attr unix_attr = {};
#else
sfiber_dial_attr dial_attr = {
    .flags = 0,
    .keep_alive_s = 60,
    .local_host = "127.0.0.1",
    .prepare = NULL,
    .prepare_arg = NULL,
    .reserved = {[3] = 0},
};
sfiber_unix_attr unix_attr = {.type = 0, .backlog = 16, .mode = 0600, .reserved = {[3] = 0}};
#endif

uint64_t last_reserved_words(void)
{
    return dial_attr.reserved[3] | unix_attr.reserved[3];
}
