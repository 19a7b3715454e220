"""The plugin's warnings of code that measures, scans or switches its stack, and their remedies."""

import os
import re
from pathlib import Path

from test_programs import (CC, CFLAGS, CXX, EMULATOR, HERE, IS_AARCH64, LIBS, NO_SHADOW, NO_UNSAFE,
                           PROGRAMS, Programs, needs_x18)

ROOT = HERE.parent.parent
MARK, SCAN, SWITCH = "as a position on the stack", "scans the stack", "switches stacks"
PRELUDE = """#include <setjmp.h>
#include <stdint.h>
#include <string.h>
#include <sys/uio.h>
extern char *base;
void use(void *), work(void), visit(uintptr_t);
"""

# From the name of a function to one line that defines it. Every marker is called `here`.
MARKS = {
    "subtracted": "long subtracted(void) { char here; return base - &here; }",
    "ordered": "int ordered(char *limit) { int here = 0; return (char *)&here < limit; }",
    "as_number": "int as_number(uintptr_t low) { char here; uintptr_t at = (uintptr_t)&here;"
                 " return ((at & ~15UL) - low) < 4096; }",
    "in_callee": "static long gap(char *a, char *b) { return a - b; }"
                 " long in_callee(void) { char here; return gap(base, &here); }",
    "parameter": "char *first; long since(char *p) { return first - p; }"
                 " int parameter(int here) { first = (char *)&here; work(); return here; }",
    "first_call": "long first_call(void) { static char *top; char here; if (!top) top = &here;"
                  " return top - &here; }",
    "returned": "uintptr_t returned(void) { volatile char here = 0; return (uintptr_t)&here; }",
    "global": "void *bottom; void global(void) { int here; bottom = &here; work(); }",
    "per_thread": "_Thread_local void *own; void per_thread(void) { int here; own = &here;"
                  " work(); }",
    "stored": "void stored(void **out) { int here; *out = &here; }",
}
SCANS = {
    "from_frame": "void from_frame(void) { char *top = __builtin_frame_address(0);"
                  " for (char *p = top; p <= base - 8; ++p) use(*(void **)p); }",
    "from_local": "void from_local(void) { uintptr_t here = 0;"
                  " for (uintptr_t *p = &here; (char *)p < base; p++) visit(*p); }",
    "from_buffer": "void from_buffer(void) { jmp_buf saved; setjmp(saved);"
                   " for (char *p = (char *)saved; p < base; p += 8) use(*(void **)p); }",
    "by_index": "void by_index(void) { void **top = __builtin_frame_address(0);"
                " for (long i = 0; i < (void **)base - top; i++) use(top[i]); }",
    "swapped": "static void swapped(char *a, char *b) { if (a > b) { char *t = a; a = b; b = t; }"
               " for (; a < b; a += 8) { void *word; memcpy(&word, a, 8); use(word); } }"
               " void collect(void) { char here; swapped(&here, base); }",
}
LOOK_ALIKES = """
int out_parameter(void) { int x; use(&x); return x; }
long vector(int fd) { char c; struct iovec part = {&c, 1}; return readv(fd, &part, 1); }
static struct iovec kept;
long global_vector(int fd) { char c; kept.iov_base = &c; return readv(fd, &kept, 1); }
void field(struct iovec *part) { char c; part->iov_base = &c; use(part); }
static int sum(char *p, char *end) { int n = 0; while (p < end) n += *p++; return n; }
int range(char c) { return sum(&c, &c + 1); }
int one_or_many(char *all, int n) { char c = 1; char *p = n ? all : &c; return sum(p, all + n); }
unsigned seed(void) { int x; return (uintptr_t)&x * 2654435761U ^ (uintptr_t)base; }
void seed_in_bytes(char *to) { int x; size_t n = (size_t)&x; memcpy(to, &n, sizeof n); }
static uintptr_t salt; void set_salt(void) { int x; salt = (uintptr_t)&x; }
uintptr_t hash(uintptr_t key) { return key ^ salt; }
int aligned(void) { long x; return ((uintptr_t)&x & 7) > 0; }
static int *sink; void put(int n) { *sink = n; }
void discard(void) { int x; sink = &x; work(); }
int *result; void ignore(void) { int x; result = &x; work(); result = 0; }
_Thread_local void *busy; void once(void) { char x; if (!busy) busy = &x, work(), busy = 0; }
int *input; void lend(void) { int x = 5; input = &x; work(); }
void *owner; int token(void) { char x; owner = &x; work(); return owner == &x; }
int depth(void) { return base - (char *)__builtin_frame_address(0) > 4096; }
void walk(void) { for (void **p = __builtin_frame_address(0); (char *)p < base; p = *p) use(p[1]); }
void registers(void) { jmp_buf b; setjmp(b); visit(sum((char *)b, (char *)b + sizeof b)); }
__attribute__((no_sanitize("safe-stack"))) long opted_out(void) { char x; return base - &x; }
"""
CXX_LOOK_ALIKES = """#include <algorithm>
#include <string>
#include <vector>
struct Tag {};
const void *last;
void note() { Tag tag; last = &tag; }
int least(int a, std::vector<int> &v) { v.insert(v.begin(), &a, &a + 1); return std::min(a, 3); }
void append(std::string &text, char c) { text.replace(0, 1, &c, 1); text.append(&c, &c + 1); }
"""
if IS_AARCH64:
    SWITCHES = ["mov sp, %0", "1: ADD SP, %0, #16", "mov x9, sp; ldp x8, x9, [%0]; mov sp, x9"]
    NO_SWITCHES = ["mov x9, sp; str x9, [%0]", "sub sp, sp, #16; add sp, sp, #16",
                   "stp x0, x1, [sp, #-16]!; ldp x0, x1, [sp], #16", "nop // mov sp, x0",
                   "mov x9, sp; and sp, x9, #-64; mov sp, x9"]
else:
    SWITCHES = ["movq 8(%0), %%rsp", "1: xchg %%rsp, (%0)", "lea -8(%0,%%rax,8), %%rsp",
                "pop %%rsp", "{mov %0, %%rsp|mov rsp, %0}",
                ".intel_syntax noprefix; MOV RSP, [rdi + 8]; .att_syntax"]
    NO_SWITCHES = ["mov %%rsp, (%0)", "sub $128, %%rsp; lea 128(%%rsp), %%rsp",
                   "mov %0, 8(%%rsp)", "nop # mov %%rax, %%rsp", "xchg (%%rsp), %0",
                   "mov %%rsp, %%rbp; jz 1f; pop %%rbp; ret; 1: mov %%rbp, %%rsp",
                   "mov %%rsp, %%rbx; and $-16, %%rsp; mov %%rbx, %%rsp",
                   ".intel_syntax noprefix; mov [rsp], rax; mov rax, rsp; .att_syntax"]


def with_assembly(text, name="jump"):
    return f'void {name}(void *to) {{ __asm__ volatile("{text}" : : "r"(to)); }}\n'


class Compiled(Programs):
    def compile(self, *words, compiler=CC):
        return self.command(*compiler, "-D_GNU_SOURCE", *CFLAGS, "-S", "-emit-llvm", "-o",
                            os.devnull, *words)

    def warnings(self, *words, compiler=CC):
        result = self.compile(*words, compiler=compiler)
        self.assertEqual(result.returncode, 0, result.stderr)
        return re.findall(r"^warning: (.*) \[-Wbackend-plugin\]$", result.stderr, re.M)

    def assert_warns(self, pattern, *words, compiler=CC):
        found = self.warnings(*words, compiler=compiler)
        self.assertEqual(len(found), 1, found)
        self.assertRegex(found[0], pattern)


class Patterns(Compiled):
    def test_each_names_its_place_however_it_is_compiled(self):
        cases = [(name, line, kind) for kind, lines in [(MARK, MARKS), (SCAN, SCANS)]
                 for name, line in lines.items()] + [("jump", with_assembly(SWITCHES[0]), SWITCH)]
        source = self.source("all.c", PRELUDE + "\n".join(line for _, line, _ in cases))
        for flags in (["-O0"], ["-O0", "-g"], ["-O2"], ["-O2", "-g"], ["-O2", "-flto"],
                      ["-O2", "-g", "-flto=thin", "-ftrivial-auto-var-init=zero"]):
            found = self.warnings(*flags, source)
            for number, (name, _, kind) in enumerate(cases, PRELUDE.count("\n") + 1):
                place = rf"all\.c:{number}:\d+" if "-g" in flags else r"all\.c"
                variable = "'here'.*" if "-g" in flags and kind == MARK else ""
                with self.subTest(flags=flags, function=name):
                    self.assertRegex("\n".join(found),
                                     f"(?m)^{place}: in '{name}': .*{variable}{kind}")
            self.assertEqual(len(found), len(cases), found)

    def test_a_cxx_function_is_demangled(self):
        source = self.source("a.cpp", "namespace n { long f(char *p) { char c; return p - &c; } }")
        self.assert_warns(r"^a\.cpp: in 'n::f\(char\*\)': ", source, compiler=CXX)

    def test_each_way_to_switch(self):
        register = "sp" if IS_AARCH64 else "rsp"
        for text in [*map(with_assembly, SWITCHES),
                     f'register long top __asm__("{register}"); void jump(long to) {{ top = to; }}',
                     "void jump_fcontext(void *); void jump(void) { jump_fcontext(0); }"]:
            with self.subTest(text=text):
                self.assert_warns(f"^a.c: in 'jump': .*{SWITCH}", self.source("a.c", text))

    def test_they_can_be_turned_off_and_are_no_errors(self):
        for name in ("depth.c", "roots.c", "coroutines.c"):
            with self.subTest(name=name):
                self.assertEqual(len(self.warnings("-Werror", PROGRAMS / name)), 1)
                self.assertEqual(self.warnings("-Wno-backend-plugin", PROGRAMS / name), [])


class Quiet(Compiled):
    def test_look_alikes(self):
        assembly = "".join(with_assembly(text, f"f{n}") for n, text in enumerate(NO_SWITCHES))
        source = self.source("a.c", PRELUDE + LOOK_ALIKES + assembly)
        for level in ("-O0", "-O2"):
            self.assertEqual(self.warnings(level, source), [])
        self.assertEqual(self.warnings(self.source("a.cpp", CXX_LOOK_ALIKES), compiler=CXX), [])

    def test_a_file_without_safestack(self):
        for name in ("depth.c", "roots.c"):
            self.assertEqual(self.warnings(NO_UNSAFE, PROGRAMS / name), [])

    def test_duktape(self):
        source = Path(os.environ.get("ABI_DUKTAPE", ""))
        if not source.is_file():
            self.skipTest("Duktape's source is not installed")
        self.assertEqual(self.warnings(source), [])

    def count_quiet(self, paths):
        """How many of the files compile. All at once if they can, since Clang is slow to start."""
        source = self.source("all.c", "".join(f'#include "{path}"\n' for path in paths))
        result = self.compile(f"-I{ROOT}/examples", source)
        self.assertNotIn("-Wbackend-plugin", result.stderr)
        if result.returncode == 0:
            return len(paths)
        if len(paths) == 1 or "file not found" in result.stderr:
            return 0
        return self.count_quiet(paths[::2]) + self.count_quiet(paths[1::2])

    def test_the_library_and_the_examples(self):
        sources = sorted([*ROOT.glob("src/**/*.c"), *ROOT.glob("examples/**/*.c")])
        compiled = sum(self.count_quiet([path for path in sources if path.parent == folder])
                       for folder in {path.parent for path in sources})
        # The rest need another library's headers, or another processor.
        self.assertGreater(compiled, 0.7 * len(sources))


class Remedies(Compiled):
    def check(self, name, warning, right, wrong):
        source = PROGRAMS / name
        self.assert_warns(warning, source)
        self.assertEqual(self.warnings("-DREMEDY", source), [])
        for level in ("-O0", "-O2"):
            self.assert_prints(right, self.build("plain", level, source))
            self.assert_prints(wrong, self.build("control", level, *CFLAGS, source, *LIBS))
            cured = self.build("cured", level, *CFLAGS, "-DREMEDY", source, *LIBS)
            self.assert_prints(right, cured)

    def test_a_depth_check(self):
        self.check("depth.c", f"{MARK}.*__builtin_frame_address.*__builtin___get_unsafe_stack_ptr",
                   right="fits refused refused\n", wrong="refused refused refused\n")

    def test_a_collector(self):
        self.check("roots.c", f"{SCAN}.*__builtin___get_unsafe_stack_ptr", right="kept\n",
                   wrong="freed\n")


class Coroutines(Compiled):
    SOURCE = PROGRAMS / "coroutines.c"
    RIGHT = "intact\nintact\n"
    MAIN = """#include <stdio.h>
        void run_coroutine(void (*)(const char *));
        static void print(const char *text) {
            char line[16];
            snprintf(line, sizeof line, "%s", text);
            puts(line);
        }
        int main(void) { run_coroutine(print); }"""

    def program(self, *words):
        main = self.source("main.c", self.MAIN)
        return self.build("program", "-O2", *CFLAGS, main, *words, *LIBS)

    def object(self, *flags):
        return self.build("coroutines.o", "-c", "-O2", *CFLAGS, *flags, self.SOURCE)

    def assert_misbehaves(self, program):
        result = self.command(*EMULATOR, program)
        self.assertNotEqual((result.returncode, result.stdout), (0, self.RIGHT))

    def test_they_work_plain_and_not_hardened(self):
        self.assert_prints(self.RIGHT, self.build("plain", "-O2", self.source("main.c", self.MAIN),
                                                  self.SOURCE))
        self.assert_misbehaves(self.program(self.object()))

    def test_the_remedy(self):
        if IS_AARCH64:
            remedy = "as a shared library without sfiber's flags"
            cured = self.build("libcoroutines.so", "-shared", "-fPIC", "-O2", self.SOURCE)
        else:
            remedy, cured = NO_UNSAFE, self.object(NO_UNSAFE)
            self.assertEqual(self.warnings(NO_UNSAFE, self.SOURCE), [])
        self.assert_warns(f"coroutines.c: assembly at file scope {SWITCH}.*{remedy}", self.SOURCE)
        self.assert_prints(self.RIGHT, self.program(cured))

    @needs_x18
    def test_opting_out_of_both_schemes_still_warns(self):
        self.assert_warns(SWITCH, NO_SHADOW, NO_UNSAFE, self.SOURCE)
