/*
 * sfiber calls getrlimit() as it gives a thread its stacks. This one overwrites every register that
 * C's convention allows it to, as some version of libc may.
 */
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

static void scramble(void)
{
#ifdef __aarch64__
    /* The compiler keeps the low halves of v8 to v15, and no more. */
    __asm__ volatile(".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n mov x\\n, #-1\n"
                     "movi v\\n\\().16b, #7\n.endr\n"
                     ".irp n, 16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31\n"
                     "movi v\\n\\().16b, #7\n.endr"
                     :
                     :
                     : "d8", "d9", "d10", "d11", "d12", "d13", "d14", "d15");
#else
    __asm__ volatile(
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n pcmpeqb %xmm\\n, %xmm\\n\n"
        ".endr\n.irp name, rax,rcx,rdx,rsi,rdi,r8,r9,r10,r11\n mov $-1, %\\name\n.endr");
    if (__builtin_cpu_supports("avx"))
        __asm__ volatile("vzeroupper");
#endif
}

int getrlimit(__rlimit_resource_t resource, struct rlimit *limit)
{
    static void (*volatile out_of_line)(void) = scramble;
    int result = (int)syscall(SYS_prlimit64, 0, resource, NULL, limit);
    out_of_line();
    return result;
}
