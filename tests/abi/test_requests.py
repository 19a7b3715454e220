"""What the user asks of the compiler or the linker stays true, and takes nothing from the flags."""

import itertools

from test_programs import (BRANCH_PROTECTION, CC, CFLAGS, CXX, IS_AARCH64, LIBS, PROGRAMS, STOCK_H,
                           STOCK_LIBS, Programs, linker, needs_x18)


class TailCalls(Programs):
    def check(self, attribute, flags):
        source = self.source("calls.c", STOCK_H + f"""
            #include <dlfcn.h>
            int name_caller(void);
            __attribute__((noinline, {attribute})) int middle(void) {{ return name_caller(); }}
            __attribute__((noinline)) int name_caller(void) {{
                Dl_info caller;
                dladdr(__builtin_return_address(0), &caller);
                return puts(caller.dli_sname);
            }}
            int main(void) {{ return middle() < 0; }}""")
        self.assert_prints("middle\n", self.build("program", "-O2", "-rdynamic", *flags, source,
                                                  *LIBS))

    def test_forbidden_by_the_attribute(self):
        self.check("disable_tail_calls", CFLAGS)

    def test_forbidden_by_the_flag(self):
        self.check("", ["-fno-optimize-sibling-calls", *CFLAGS])


class Replacing(Programs):
    ORIGINAL = """
        #include <stdio.h>
        int reading(void) { return 1; }
        int main(void) { printf("%d\\n", reading()); }"""

    def test_wrap_within_one_file(self):
        wrapper = self.source("wrapper.c", """
            int __real_reading(void);
            int __wrap_reading(void) { return __real_reading() + 10; }""")
        self.assert_prints("11\n", self.build("program", *CFLAGS, *linker("lld"), wrapper,
                                              self.source("original.c", self.ORIGINAL),
                                              "-Wl,--wrap=reading", *LIBS))

    def test_a_weakened_symbol(self):
        self.build("original.o", "-c", *CFLAGS, self.source("original.c", self.ORIGINAL))
        objcopy = self.command(*CC, "-print-prog-name=llvm-objcopy").stdout.strip()
        self.assertEqual(self.command(objcopy, "-Wreading", "original.o").returncode, 0)
        mock = self.source("mock.c", "int reading(void) { return 2; }")
        self.assert_prints("2\n", self.build("program", *CFLAGS, "original.o", mock, *LIBS))

    def test_a_specialisation_that_another_file_does_not_know_of(self):
        template = """
            #include <cstdio>
            template <typename T> struct Named { virtual const char *name() { return "any"; } };
        """
        special = self.source("special.cpp",
                              template + 'template <> const char *Named<int>::name() '
                              '{ return "int"; }')
        user = self.source("user.cpp", template + "int main() { puts((new Named<int>)->name()); }")
        self.assert_prints("int\n", self.build("program", *CFLAGS, user, special, *LIBS,
                                               compiler=CXX))


class Patchable(Programs):
    def test_the_table_points_at_nops(self):
        for (nops, before), flags in itertools.product([(5, 0), (7, 2), (3, 3)],
                                                       [[], [BRANCH_PROTECTION]]):
            with self.subTest(nops=nops, before=before, flags=flags):
                program = self.build("program", "-O2", f"-DNOPS={nops}", f"-DBEFORE={before}",
                                     f"-fpatchable-function-entry={nops},{before}", *flags, *CFLAGS,
                                     PROGRAMS / "patchable.c", *STOCK_LIBS, *LIBS)
                self.assert_prints("listed, 0 wrong, plugin 1\n", program)


class ReturnAddress(Programs):
    """As C++ that may throw, so that on x86-64 too a caller in another module is called in."""

    ASKING = STOCK_H + """
        #include <dlfcn.h>
        #include <sfiber.h>
        static inline __attribute__((always_inline)) void name(void *address) {
            Dl_info caller;
            if (!dladdr(address, &caller)) throw 1;
            puts(caller.dli_sname);
        }
        extern "C" void ask() { name(__builtin_return_address(0)); }
        extern "C" __attribute__((no_sanitize("shadow-call-stack"))) void ask_unprotected() {
            name(__builtin_return_address(0));
        }
        extern "C" void let_stock_code_ask() {
            stock_call(ask, 1);
            stock_call(ask_unprotected, 1);
            stock_call(SFIBER_CALLBACK(ask), 1);
        }"""

    def test_it_is_the_callers_whichever_module_that_is_in(self):
        main = self.source("main.c", """
            void ask(void), let_stock_code_ask(void), (*volatile pointer)(void) = ask;
            int main(void) { ask(); pointer(); let_stock_code_ask(); }""")
        for level in "-O0", "-O2":
            with self.subTest(level=level):
                library = self.build("libask.so", "-shared", "-fPIC", level, *CFLAGS,
                                     self.source("ask.cpp", self.ASKING), *STOCK_LIBS, *LIBS,
                                     compiler=CXX)
                program = self.build("program", "-rdynamic", *CFLAGS, main, library, *LIBS)
                self.assert_prints(2 * "main\n" + 3 * "stock_call\n", program)


@needs_x18
class LaterFlags(Programs):
    SOURCE = STOCK_H + """
        int (*volatile pointer)(int);
        #define TWICE(n) __attribute__((noinline)) int twice##n(int a, int b) { \\
            return pointer((a * 77 + b) ^ (a - 3) * (b + 9)); }
        TWICE(1) TWICE(2) TWICE(3) TWICE(4) TWICE(5)
        int main(void) {
            pointer = stock_private_function();
            int sum = twice1(1, 2) + twice2(1, 2) + twice3(1, 2) + twice4(1, 2) + twice5(1, 2);
            printf("%d\\n", sum);
        }"""

    def test_none_takes_the_thunks_away(self):
        source = self.source("pointers.c", self.SOURCE)
        for flag in ["-mharden-sls=retbr", "-mharden-sls=none", "-mharden-sls=blr,nocomdat",
                     "-foptimize-sibling-calls", "-moutline"]:
            with self.subTest(flag=flag):
                program = self.build("program", "-Oz", *CFLAGS, source, *STOCK_LIBS, *LIBS, flag)
                self.assert_prints(f"{10 * (79 ^ -22)}\n", program)

    def test_what_they_add_stays(self):
        self.build("pointers.s", "-S", *CFLAGS, "-mharden-sls=retbr",
                   self.source("pointers.c", self.SOURCE))
        self.assertRegex((self.folder / "pointers.s").read_text(),
                         r"(?s)twice1:((?!\.Lfunc_end).)*\sret\s+dsb\s+sy\s+isb")


class WithoutTheLibraries(Programs):
    def test_the_link_of_a_program_fails_and_names_the_cause(self):
        main = self.source("main.c", "int main(void) { return 0; }")
        # Clang has no runtime of its own for AArch64, and would stop at that first.
        result = self.command(*CC, *CFLAGS, main, *(["-fno-sanitize-link-runtime"] * IS_AARCH64),
                              *linker("lld"), "-Wl,--gc-sections")
        self.assertNotEqual(result.returncode, 0)
        self.assertIn("sfiber_instrumented_code_must_link_sfiber_hardened", result.stderr)
