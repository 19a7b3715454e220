/* A coroutine with a switch of its own, whose buffer must outlast the call that started it. */
#include <stdio.h>
#include <string.h>

enum {
    STACK_WORDS = 16384,
    FRAME_WORDS = 20
};

/* Saves the caller's registers on its stack, and that stack in *from; then resumes `to`. */
void switch_stack(void **from, void *to);
void run_coroutine(void (*callback)(const char *));

#ifdef __aarch64__
enum {
    RESUME_WORD = 11
};
__asm__(".pushsection .text\n"
        "switch_stack:\n"
        "sub sp, sp, #160\n"
        "stp x19, x20, [sp]; stp x21, x22, [sp, #16]; stp x23, x24, [sp, #32]\n"
        "stp x25, x26, [sp, #48]; stp x27, x28, [sp, #64]; stp x29, x30, [sp, #80]\n"
        "mov x2, sp; str x2, [x0]; mov sp, x1\n"
        "ldp x19, x20, [sp]; ldp x21, x22, [sp, #16]; ldp x23, x24, [sp, #32]\n"
        "ldp x25, x26, [sp, #48]; ldp x27, x28, [sp, #64]; ldp x29, x30, [sp, #80]\n"
        "add sp, sp, #160; ret\n"
        ".popsection");
#else
enum {
    RESUME_WORD = 6
};
__asm__(".pushsection .text\n"
        "switch_stack:\n"
        "push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret\n"
        ".popsection");
#endif

static _Alignas(16) void *stack[STACK_WORDS];
static void *caller, *coroutine;
static void (*report)(const char *);

static void body(void)
{
    char text[32];
    snprintf(text, sizeof text, "intact");
    report(text);
    switch_stack(&coroutine, caller);
    report(text);
    switch_stack(&coroutine, caller);
}

__attribute__((noinline)) static void resume(void)
{
    char scratch[16] = "";
    __asm__ volatile("" : : "r"(scratch) : "memory");
    switch_stack(&caller, coroutine);
}

__attribute__((noinline)) static void work_meanwhile(void)
{
    char scratch[512];
    memset(scratch, '#', sizeof scratch - 1);
    scratch[sizeof scratch - 1] = '\0';
    __asm__ volatile("" : : "r"(scratch) : "memory");
}

void run_coroutine(void (*callback)(const char *))
{
    void **frame = &stack[STACK_WORDS - FRAME_WORDS];
    frame[RESUME_WORD] = (void *)body;
    coroutine = (void *)frame;
    report = callback;
    resume();
    work_meanwhile();
    resume();
}
