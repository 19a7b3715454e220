"""Entries, thunks and the adoption of a thread keep what a calling convention keeps or passes."""

import platform
import signal
import unittest
from pathlib import Path

from test_programs import (BRANCH_PROTECTION, CFLAGS, CXX, EMULATOR, HERE, IS_AARCH64, LIBS,
                           LINKERS, NO_PLUGIN, PROGRAMS, STOCK_LIBS, Programs, linker, needs_x18)

CONVENTIONS = ["preserve_most", "preserve_all", "preserve_none", "swiftcall",
               *(["aarch64_vector_pcs"] if IS_AARCH64 else ["ms_abi", "regcall"])]
NOTHING_LOST = "by name 0\nby pointer 0\nback 0\nback and out 0\non another thread 0\n"


def needs_feature(name):
    has_it = EMULATOR or name in Path("/proc/cpuinfo").read_text().split()
    return unittest.skipUnless(has_it, f"this {platform.machine()} processor has no {name}")


class AcrossModules(Programs):
    def program(self, source, *flags, library_flags=(), program_flags=()):
        scrambler = self.build("libscrambler.so", "-shared", "-fPIC", "-O2",
                               HERE / "stock/scrambler.c")
        library = self.build("libother.so", "-shared", "-fPIC", "-O2", "-DLIBRARY", *flags,
                             PROGRAMS / source, *STOCK_LIBS, *library_flags)
        return self.build("program", "-O2", *CFLAGS, *flags, *program_flags, PROGRAMS / source,
                          library, "-Wl,--no-as-needed", scrambler, *LIBS)


class Conventions(AcrossModules):
    def check(self, conventions, **flags):
        for name in conventions:
            with self.subTest(convention=name, flags=flags):
                few = ["-DFEW_ARGUMENTS"] if name == "preserve_all" else []
                program = self.program("conventions.c", f"-DCONVENTION={name}", *few, **flags)
                self.assert_prints(NOTHING_LOST, program)

    def test_with_a_stock_library(self):
        self.check(CONVENTIONS)

    def test_with_a_hardened_library(self):
        self.check(["preserve_all", "preserve_none"], library_flags=[*CFLAGS, *LIBS])

    def test_however_the_program_is_built(self):
        for flags in (["-O0"], ["-flto=thin"], ["-fno-pic", "-no-pie"],
                      ["-fno-plt", BRANCH_PROTECTION]):
            self.check(["preserve_none"], program_flags=flags)

    @needs_x18
    def test_a_file_without_the_plugin_keeps_its_registers_round_a_call_out(self):
        library = self.build("libother.so", "-shared", "-fPIC", "-O2", "-DLIBRARY", *NO_PLUGIN,
                             PROGRAMS / "conventions.c", *STOCK_LIBS, *LIBS)
        main = self.source("main.c", f"""
            #define main unused_main
            #include "{PROGRAMS / 'conventions.c'}"
            #undef main
            int main(void) {{ return (int)call(next); }}""")
        self.assert_prints("", self.build("program", "-O2", *NO_PLUGIN, main, library, *LIBS))

    def test_through_an_ifunc(self):
        source = self.source("ifunc.c", """
            typedef __attribute__((CONVENTION)) long pick_fn(long, long, long);
            pick_fn first;
            #ifdef LIBRARY
            __attribute__((CONVENTION)) long first(long a, long b, long c) { return a; }
            #else
            static volatile int wanted = 1;
            static pick_fn *choose(void) { return wanted ? first : 0; }
            __attribute__((CONVENTION, ifunc("choose"))) long chosen(long, long, long);
            int main(void) { return chosen(5, 6, 7) != 5; }
            #endif""")
        flags = ["-O2", "-DCONVENTION=preserve_none", source]
        library = self.build("libfirst.so", "-shared", "-fPIC", "-DLIBRARY", *flags)
        for name in LINKERS:
            self.assert_prints("", self.build("program", *linker(name), *CFLAGS, *flags, library,
                                              *LIBS))

    def test_under_each_kind_of_cfi(self):
        source = self.source("checked.c", """
            #include <stdio.h>
            #define UNUSUAL __attribute__((preserve_none))
            UNUSUAL long digits(long, long, long);
            #ifdef LIBRARY
            UNUSUAL long digits(long a, long b, long c) { return 100 * a + 10 * b + c; }
            #else
            static void *volatile address = digits;
            int main(int count, char **words) {
                if (count > 1)
                    ((UNUSUAL void (*)(char *))address)(words[1]);
                printf("%ld %ld\\n", digits(1, 2, 3), ((__typeof__(&digits))address)(4, 5, 6));
            }
            #endif""")
        library = self.build("libdigits.so", "-shared", "-fPIC", "-O2", "-fsanitize=kcfi",
                             "-DLIBRARY", source)
        for flags in (["-fsanitize=kcfi"],
                      ["-flto", "-fsanitize=cfi-icall", "-fno-sanitize-ignorelist"]):
            with self.subTest(flags=flags):
                program = self.build("program", "-O2", *CFLAGS, *flags, *linker("lld"), source,
                                     library, *LIBS)
                self.assert_prints("123 456\n", program)
                self.assertIn(-self.command(*EMULATOR, program, "wrong type").returncode,
                              [signal.SIGILL, signal.SIGTRAP])

    def test_an_exception_passes_both_ways(self):
        source = self.source("throws.cpp", """
            #include <cstdio>
            #define UNUSUAL __attribute__((preserve_none))
            UNUSUAL void relay(UNUSUAL void (*function)(int), int value);
            #ifdef LIBRARY
            UNUSUAL void relay(UNUSUAL void (*function)(int), int value) {
            #ifdef __aarch64__
                asm volatile("mov x18, #16" ::: "x18");
            #endif
                function(value);
                std::puts("returned");
            }
            #else
            UNUSUAL static void fail(int value) { throw value; }
            __attribute__((noinline)) int attempt(int value) {
                try { relay(fail, value); } catch (int caught) { return caught; }
                return 0;
            }
            int main() { std::printf("%d\\n", attempt(3) + attempt(4)); }
            #endif""")
        library = self.build("librelay.so", "-shared", "-fPIC", "-O2", "-DLIBRARY", source,
                             compiler=CXX)
        self.assert_prints("7\n", self.build("program", "-O2", *CFLAGS, source, library, *LIBS,
                                             compiler=CXX))

    def test_a_chain_of_tail_calls_takes_no_room_and_may_end_in_stock_code(self):
        source = self.source("chain.c", """
            #include <stdio.h>
            #define UNUSUAL __attribute__((preserve_none))
            typedef UNUSUAL long step_fn(long left, long sum);
            step_fn last;
            long start(step_fn *step);
            #ifdef LIBRARY
            UNUSUAL long last(long left, long sum) {
            #ifdef __aarch64__
                __asm__ volatile("mov x18, #16" ::: "x18");
            #endif
                return left + sum;
            }
            long start(step_fn *step) { return step(3000000, 0) + 1; }
            #else
            #ifdef STAY_AT_HOME
            UNUSUAL long last(long left, long sum) { return left + sum; }
            #endif
            step_fn step, *volatile steps[] = {last, step};
            UNUSUAL long step(long left, long sum) {
                __attribute__((musttail)) return steps[left > 0](left - 1, sum + 1);
            }
            int main(void) { printf("%ld\\n", start(step)); }
            #endif""")
        library = self.build("libchain.so", "-shared", "-fPIC", "-O2", "-DLIBRARY", source)
        # With either option, a function's address is not that of its entry.
        for flags in ([], ["-fpatchable-function-entry=4,2"],
                      ["-flto", "-fsanitize=cfi-icall", "-fno-sanitize-ignorelist", *linker("lld"),
                       "-DSTAY_AT_HOME"]):
            with self.subTest(flags=flags):
                self.assert_prints("3000001\n", self.build("program", "-O2", *CFLAGS, *flags,
                                                           source, library, *LIBS))

    def test_such_a_chain_may_go_to_and_fro_between_hardened_modules(self):
        source = self.source("rally.c", """
            #include <stdio.h>
            #define UNUSUAL __attribute__((preserve_none))
            UNUSUAL long ping(long left, long sum), pong(long left, long sum);
            #ifdef LIBRARY
            UNUSUAL long pong(long left, long sum) {
                static __typeof__(ping) *volatile back = ping;
                __attribute__((musttail)) return back(left - 1, sum + 1);
            }
            #else
            UNUSUAL long ping(long left, long sum) {
                static __typeof__(pong) *volatile forth = pong;
                if (left <= 0)
                    return sum;
                __attribute__((musttail)) return forth(left - 1, sum + 1);
            }
            int main(void) { printf("%ld\\n", pong(3000001, 0)); }
            #endif""")
        for flags in [], [BRANCH_PROTECTION, "-flto"]:
            library = self.build("librally.so", "-shared", "-fPIC", "-O2", "-DLIBRARY", *CFLAGS,
                                 *flags, source, *LIBS)
            self.assert_prints("3000001\n", self.build("program", "-O2", *CFLAGS, *flags, source,
                                                       library, *LIBS))

    def test_a_wide_result_leaves_the_last_argument_where_it_was(self):
        source = self.source("wide.cpp", """
            #include <cstdio>
            typedef long wide __attribute__((vector_size(128)));
            wide spread(long, long, long, long, long, long);
            #ifdef LIBRARY
            wide spread(long a, long b, long c, long d, long e, long last) {
                if (a + b + c + d + e == 0) throw last;
                return wide{} + last;
            }
            #else
            int main() { std::printf("%ld\\n", spread(1, 1, 1, 1, 1, 66)[15]); }
            #endif""")
        flags = ["-O2", "-Wno-psabi", *CFLAGS, source]
        library = self.build("libwide.so", "-shared", "-fPIC", "-DLIBRARY", *flags, *LIBS,
                             compiler=CXX)
        self.assert_prints("66\n", self.build("program", *flags, library, *LIBS, compiler=CXX))


class Vectors(AcrossModules):
    def check(self, *flags, cpu="max"):
        self.assert_prints("kept\n", *(["-cpu", cpu] if EMULATOR else []),
                           self.program("vectors.c", *flags))

    def test_of_16_bytes(self):
        self.check(cpu="cortex-a57")

    if IS_AARCH64:
        @needs_feature("sve")
        def test_scalable(self):
            self.check("-march=armv8-a+sve")

        @needs_feature("sme")
        def test_in_streaming_mode(self):
            self.check("-march=armv9-a+sme", "-DSTREAMING")

        @needs_feature("sme")
        def test_an_unusual_convention_stays_in_streaming_mode(self):
            source = self.source("mode.c", """
                #define UNUSUAL __attribute__((preserve_none))
                UNUSUAL long mode(void) __arm_streaming;
                #ifdef LIBRARY
                UNUSUAL long mode(void) __arm_streaming {
                    long state;
                    __asm__ volatile("mrs %0, svcr" : "=r"(state));
                    return state;
                }
                #else
                __attribute__((noinline)) static long ask(int size) __arm_streaming {
                    char probed[size];
                    __asm__ volatile("" : : "r"(probed) : "memory");
                    return mode();
                }
                int main(int count, char **words) { return ask(count) != 1; }
                #endif""")
            flags = ["-O2", "-march=armv9-a+sme", source]
            library = self.build("libmode.so", "-shared", "-fPIC", "-DLIBRARY", *flags)
            self.assert_prints("", self.build("program", *CFLAGS, *flags, library, *LIBS))
    else:
        @needs_feature("avx2")
        def test_of_32_bytes(self):
            self.check("-mavx2", "-DWIDTH=32")

        @needs_feature("avx512f")
        def test_of_64_bytes(self):
            self.check("-mavx512f", "-DWIDTH=64")
