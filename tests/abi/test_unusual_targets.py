"""Calls whose target is not the plain function that it seems: chosen late, or made at run time."""

import itertools

from test_programs import (CFLAGS, CXX, EMULATOR, IS_AARCH64, LIBS, LINKERS, NO_PLUGIN, NO_SHADOW,
                           NO_UNSAFE, STOCK_H, STOCK_LIBS, Programs, linker, needs_x18)

LTO_KINDS = ["-fno-lto", "-flto", "-flto=thin"]


class Ifunc(Programs):
    def test_one_that_resolves_to_stock_code(self):
        source = self.source("ifunc.c", STOCK_H + """
            static volatile int wanted = 1;
            static int (*choose(void))(int) { return wanted ? stock_increment : NULL; }
            int next(int) __attribute__((ifunc("choose")));
            int (*volatile in_data)(int) = next;
            int main(void) {
                int (*volatile in_code)(int) = next;
                printf("%d\\n", next(in_data(in_code(39))));
            }""")
        for name, flags in itertools.product(LINKERS, [[], ["-fno-pic", "-no-pie"]]):
            with self.subTest(linker=name, flags=flags):
                self.assert_prints("42\n", self.build("program", "-O2", *flags, *linker(name),
                                                      *CFLAGS, source, *STOCK_LIBS, *LIBS))


class EndOfAMapping(Programs):
    def test_a_function_of_one_instruction_there(self):
        code = "0xc0, 0x03, 0x5f, 0xd6" if IS_AARCH64 else "0xc3"
        source = self.source("jit.c", STOCK_H + f"""
            #include <string.h>
            #include <sys/mman.h>
            #include <unistd.h>
            #include <sfiber.h>
            static void (*volatile made)(void);
            __attribute__((noinline)) static void jump(void) {{
                __attribute__((musttail)) return made();
            }}
            int main(void) {{
                static const unsigned char ret[] = {{{code}}};
                size_t page = getpagesize();
                char *start = mmap(0, 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
                mprotect(start, page, PROT_READ | PROT_WRITE);
                made = memcpy(start + page - sizeof ret, ret, sizeof ret);
                mprotect(start, page, PROT_READ | PROT_EXEC);
                __builtin___clear_cache(start, start + page);
                made();
                jump();
                stock_call(SFIBER_CALLBACK(made), 1);
                puts("returned");
            }}""")
        self.assert_prints("returned\n", self.build("program", "-O2", *CFLAGS, source, *STOCK_LIBS,
                                                    *LIBS))


class InlineFunctions(Programs):
    """Several files have a copy, and the linker keeps the first."""

    SHARED = STOCK_H + """
        KIND __attribute__((noinline)) long describe(long aloud) {
            char text[16];
            snprintf(text, sizeof text, "%s", __has_feature(safe_stack) ? "protected" : "exposed");
            return aloud ? puts(text) : 0;
        }
        long from_other();
    """
    OTHER = "long from_other() { return NAME(0); }"
    MAIN = """
        static long (*const table[])(long) = {NAME};
        long (*const *volatile in_data)(long), (*volatile hook)(long);
        int main(int words, char **) {
            hook = IN_DATA ? *(in_data = table) : NAME;
            if (words > 1)
                stock_jump_to(hook, 0);
            hook(from_other() + 1);
        }"""
    INLINE = ["-DKIND=inline", "-DNAME=describe", "-DIN_DATA=0"]
    TEMPLATE = ["-DKIND=template <class>", "-DNAME=describe<int>", "-DIN_DATA=1"]

    def compile(self, name, text, *flags):
        return self.build(f"{name}.o", "-c", "-O1", *flags,
                          self.source(f"{name}.cpp", self.SHARED + text), compiler=CXX)

    def link(self, *words):
        return self.build("program", *words, *STOCK_LIBS, *LIBS, compiler=CXX)

    @needs_x18
    def test_a_copy_without_an_entry_is_reported(self):
        for form, kind in itertools.product([self.INLINE, self.TEMPLATE], LTO_KINDS):
            other = self.compile("other", self.OTHER, *form, *NO_PLUGIN)
            main = self.compile("main", self.MAIN, *form, kind, *CFLAGS)
            for name in LINKERS:
                with self.subTest(form=form, kind=kind, linker=name):
                    result = self.command(*EMULATOR, self.link(kind, *linker(name), other, main))
                    self.assertEqual((result.returncode, result.stdout), (0, "protected\n"))
                    self.assertRegex(result.stderr,
                                     r"\Asfiber: .* _Z8describe.* without the plugin.*\n\Z")
                    program = self.link(kind, *linker(name), main, other)
                    self.assert_prints("protected\n", program, "from stock code")

    def test_a_copy_with_nops_before_its_entry_is_not(self):
        main = self.compile("main", self.MAIN + self.OTHER, *self.INLINE, *CFLAGS,
                            "-fpatchable-function-entry=4,2")
        self.assert_prints("protected\n", self.link(main), "from stock code")

    def test_nor_is_one_that_another_module_supplies(self):
        main = self.compile("main", self.MAIN, *self.INLINE, *CFLAGS, "-fPIC")
        library = self.build("libmain.so", "-shared", main, *STOCK_LIBS, *LIBS, compiler=CXX)
        other = self.compile("other", self.OTHER, *self.INLINE)
        self.assert_prints("exposed\n", self.link(other, library), "from stock code")

    def test_the_check_keeps_no_dead_code_alive(self):
        source = self.source("dead.cpp", """
            int missing();
            inline int wrapper() { return missing(); }
            auto unused() { return wrapper; }
            int main() {}""")
        for flags in ["-flto"], ["-ffunction-sections", "-Wl,--gc-sections"]:
            self.assert_prints("", self.link("-O2", *flags, *CFLAGS, source))

    def test_a_later_file_that_opts_out_takes_no_protection_away(self):
        other = self.compile("other", self.OTHER, *self.INLINE, *CFLAGS)
        main = self.compile("main", self.MAIN, *self.INLINE, *CFLAGS, NO_SHADOW, NO_UNSAFE)
        self.assert_prints("protected\n", self.link(other, main))
        self.assert_prints("exposed\n", self.link(main, other))


class LateLocals(Programs):
    def test_a_wide_atomic_on_a_thread_that_has_no_unsafe_stack_yet(self):
        source = self.source("atomic.c", STOCK_H + """
            static _Atomic __int128 wide = 1;
            static void swap(void) {
                __int128 expected = 1;
                __c11_atomic_compare_exchange_strong(&wide, &expected, 2, 5, 5);
            }
            int main(void) { stock_call_on_unseen_thread(swap); printf("%d\\n", (int)wide); }""")
        self.assert_prints("2\n", self.build("program", "-O2", "-Wno-atomic-alignment", *CFLAGS,
                                             source, "-latomic", *STOCK_LIBS, *LIBS))
