/*
 * A plugin for qemu-user that prints how many instructions the program ran, and how many of those
 * were in its own functions. qemu knows their names only while it logs something.
 */
#include <dlfcn.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

/* Of qemu-plugin.h, which Debian 12 does not install. */
struct qemu_plugin_tb;
struct qemu_plugin_insn *qemu_plugin_tb_get_insn(const struct qemu_plugin_tb *block, size_t index);
const char *qemu_plugin_insn_symbol(const struct qemu_plugin_insn *instruction);
size_t qemu_plugin_tb_n_insns(const struct qemu_plugin_tb *block);
void qemu_plugin_register_vcpu_tb_exec_cb(struct qemu_plugin_tb *block,
                                          void (*run)(unsigned cpu, void *arg), int flags,
                                          void *arg);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id,
                                           void (*translated)(uint64_t id,
                                                              struct qemu_plugin_tb *));
void qemu_plugin_register_atexit_cb(uint64_t id, void (*end)(uint64_t id, void *arg), void *arg);

int qemu_plugin_version;
static _Atomic uint64_t own, other;

/* qemu 9 refuses the first version of the interface, and earlier ones know no other. */
__attribute__((constructor)) static void choose_version(void)
{
    qemu_plugin_version = dlsym(RTLD_DEFAULT, "qemu_plugin_scoreboard_new") ? 2 : 1;
}

static void count_own(unsigned cpu, void *instructions)
{
    (void)cpu;
    atomic_fetch_add_explicit(&own, (uintptr_t)instructions, memory_order_relaxed);
}

static void count_other(unsigned cpu, void *instructions)
{
    (void)cpu;
    atomic_fetch_add_explicit(&other, (uintptr_t)instructions, memory_order_relaxed);
}

static void watch(uint64_t id, struct qemu_plugin_tb *block)
{
    (void)id;
    const char *name = qemu_plugin_insn_symbol(qemu_plugin_tb_get_insn(block, 0));
    int is_own = name && strncmp(name, "sf_", 3) != 0; /* not a thunk of sfiber's */
    qemu_plugin_register_vcpu_tb_exec_cb(block, is_own ? count_own : count_other, 0,
                                         (void *)qemu_plugin_tb_n_insns(block));
}

static void report(uint64_t id, void *unused)
{
    (void)id;
    (void)unused;
    (void)fprintf(stderr, "instructions %" PRIu64 " %" PRIu64 "\n", own + other, atomic_load(&own));
}

int qemu_plugin_install(uint64_t id, const void *info, int argc, char **argv)
{
    (void)info;
    (void)argc;
    (void)argv;
    qemu_plugin_register_vcpu_tb_trans_cb(id, watch);
    qemu_plugin_register_atexit_cb(id, report, NULL);
    return 0;
}
