/* The constant strings of the API. */
#include <limits.h>
#include <string.h>

#include <sfiber/base.h>

#define QUOTE(text) #text
#define DOTTED(major, minor, patch) QUOTE(major) "." QUOTE(minor) "." QUOTE(patch)

const char *sfiber_version(void)
{
    return DOTTED(SFIBER_VERSION_MAJOR, SFIBER_VERSION_MINOR, SFIBER_VERSION_PATCH);
}

const char *sfiber_strerror(int error)
{
    if (error == -SFIBER_ENOTASK)
        return "Not called from a task";
    const char *text = error <= 0 && error != INT_MIN ? strerrordesc_np(-error) : NULL;
    return text ? text : "Unknown error";
}
