/* Installed as libsfiber-hardened.a, so that a static link fails with its reason. */
ASSERT(0, "sfiber-hardened cannot be linked statically: it keeps x18 and the unsafe stack sound by standing between the program and a shared libc")
