/* Drives a ring of link.c from two interleaved fibers, on the main thread and on another. */
#include <link.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <sfiber.h>

int link_0(int depth, jmp_buf way_out);

static volatile sig_atomic_t signals;

static void count_signal(int number)
{
    char scratch[256];
    memset(scratch, number, sizeof(scratch));
    __asm__ volatile("" : : "r"(scratch) : "memory");
    signals++;
}

static void *go_round(void *depth)
{
    jmp_buf way_out;
    if (!setjmp(way_out))
        link_0((int)(long)depth, way_out);
    return (void *)(long)link_0((int)(long)depth, NULL);
}

static void *interleave(void *unused)
{
    sfiber *fibers[2];
    long sums[2] = {0, 0};
    if (sfiber_create(&fibers[0], NULL, go_round, (void *)30) ||
        sfiber_create(&fibers[1], NULL, go_round, (void *)40))
        abort();
    while (!sfiber_done(fibers[1])) {
        for (int i = 0; i < 2; i++) {
            if (!sfiber_done(fibers[i]))
                sums[i] = (long)sfiber_resume(fibers[i], NULL);
        }
    }
    printf("%ld %ld ", sums[0], sums[1]);
    return unused;
}

#ifdef __ARM_FEATURE_BTI_DEFAULT
/* Debian's start files have no BTI note, so the loader leaves it off. Turn it on for our code. */
static int enforce_bti(struct dl_phdr_info *info, size_t size, void *unused)
{
    (void)size;
    (void)unused;
    const char *name = info->dlpi_name;
    for (int i = 0; i < info->dlpi_phnum; i++) {
        const Elf64_Phdr *header = &info->dlpi_phdr[i];
        uintptr_t start = info->dlpi_addr + header->p_vaddr;
        uintptr_t offset = start % (uintptr_t)getpagesize();
        bool is_ours = !name[0] || strstr(name, "libsfiber") || strstr(name, "liblink");
        if (is_ours && header->p_type == PT_LOAD && (header->p_flags & PF_X) &&
            mprotect((void *)(start - offset), header->p_memsz + offset,
                     PROT_READ | PROT_EXEC | PROT_BTI) != 0)
            abort();
    }
    return 0;
}
#endif

int main(int argc, char **argv)
{
#ifdef __ARM_FEATURE_BTI_DEFAULT
    dl_iterate_phdr(enforce_bti, NULL);
#endif
    if (argc > 1 && strcmp(argv[1], "miss-a-landing-pad") == 0)
        ((void (*)(int))((char *)count_signal + 4))(0);
    signal(SIGUSR1, count_signal);
    interleave(NULL);
    pthread_t thread;
    if (pthread_create(&thread, NULL, interleave, NULL) || pthread_join(thread, NULL))
        abort();
    printf("%d\n", signals);
    fflush(stdout);
    _exit(0); /* The start files' destructors have no landing pads. */
}
