"""Whole programs, built from the pkg-config flags: mixed, loaded late, and refused."""

import itertools
import os
import shlex
import signal
import subprocess
import tempfile
import unittest
from pathlib import Path

HERE = Path(__file__).resolve().parent
PROGRAMS = HERE / "programs"
CC, CXX, EMULATOR = (shlex.split(os.environ[f"ABI_{name}"]) for name in ("CC", "CXX", "EMULATOR"))
LIBRARY, STOCK = Path(os.environ["ABI_LIBRARY"]), Path(os.environ["ABI_STOCK"])
IS_AARCH64 = os.environ["ABI_CPU"] == "aarch64"
needs_x18 = unittest.skipUnless(IS_AARCH64, "only AArch64 has ShadowCallStack")

NO_SHADOW, NO_UNSAFE = "-fno-sanitize=shadow-call-stack", "-fno-sanitize=safe-stack"
SCHEMES = [[NO_SHADOW, NO_UNSAFE], [NO_UNSAFE], [NO_SHADOW], []]
LINKERS = ["bfd", "lld"]
RING_OUTPUT = "465 820 465 820 288\n"
ORDINARY_OUTPUT = 2 * "a<pp>le 3.75 stoi 2\n" + "bye\n"
PLUGIN_LINES = ["constructed 1", "destroyed 2", "result 1401", "unloaded 3"]


def pkg_config(option):
    flags = subprocess.check_output(["pkg-config", option, "sfiber-hardened"], text=True)
    return shlex.split(flags)


CFLAGS = pkg_config("--cflags")
NO_PLUGIN = [flag for flag in CFLAGS if not flag.startswith("-fpass-plugin=")]
LIBS = [*pkg_config("--libs"), f"-Wl,-rpath,{LIBRARY.parent}"]
STOCK_H = f'#include <stdio.h>\n#include "{HERE / "stock/stock.h"}"\n'
BRANCH_PROTECTION = "-mbranch-protection=standard" if IS_AARCH64 else "-fcf-protection"
STOCK_LIBS = [STOCK, f"-Wl,-rpath,{STOCK.parent}"]


def linker(name):
    return [f"--ld-path={os.environ['ABI_LLD']}"] if name == "lld" else ["-fuse-ld=bfd"]


class Programs(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory(prefix="sfiber-abi-")
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def command(self, *words):
        return subprocess.run([str(word) for word in words], cwd=self.folder, text=True,
                              capture_output=True, timeout=300)

    def build(self, output, *words, compiler=CC):
        result = self.command(*compiler, "-D_GNU_SOURCE", *words, "-o", output)
        self.assertEqual(result.returncode, 0, result.stderr)
        return self.folder / output

    def source(self, name, text):
        (self.folder / name).write_text(text)
        return name

    def assert_prints(self, expected, *program):
        result = self.command(*EMULATOR, *program)
        self.assertEqual((result.returncode, result.stderr, result.stdout), (0, "", expected))

    def assert_refused(self, reason, *program):
        result = self.command(*EMULATOR, *program)
        self.assertEqual(result.returncode, -signal.SIGABRT, result.stderr)
        self.assertRegex(result.stderr, f"^sfiber: .*{reason}")


class Mixing(Programs):
    def compile_ring(self, *flags):
        """Twelve links, one for each scheme in each kind of file, each calling the next."""
        kinds = list(itertools.product(["o", "a", "so"], SCHEMES))
        self.links = {"o": [], "a": [], "so": []}
        for index, (kind, scheme) in enumerate(kinds):
            # Five steps on, so that the kind and the scheme both change at most calls.
            names = [f"-DNAME=link_{index}", f"-DNEXT=link_{(index + 5) % len(kinds)}"]
            self.links[kind].append(self.build(f"link{index}.o", "-c", "-O2", "-fPIC", *CFLAGS,
                                               *scheme, *flags, *names, PROGRAMS / "link.c"))
        self.assertEqual(self.command("ar", "rcs", "liblinks.a", *self.links["a"]).returncode, 0)
        self.build("ring.o", "-c", "-O2", *CFLAGS, *flags, PROGRAMS / "ring.c")

    def link_ring(self, linker_name, libs):
        shared = [self.build(f"lib{link.stem}.so", "-shared", *linker(linker_name), link, *LIBS)
                  for link in self.links["so"]]
        return self.build("ring", *linker(linker_name), "ring.o", *self.links["o"], *shared,
                          "-Wl,--whole-archive", "liblinks.a", "-Wl,--no-whole-archive", *libs)

    def test_every_scheme_in_every_kind_of_file_with_each_linker(self):
        self.compile_ring()
        for name in LINKERS:
            with self.subTest(linker=name):
                self.assert_prints(RING_OUTPUT, self.link_ring(name, LIBS))

    def test_with_the_safestack_runtime_of_compiler_rt(self):
        probe = self.source("probe.c", "int main(void) { return 0; }")
        if self.command(*CC, "-fsanitize=safe-stack", probe).returncode != 0:
            self.skipTest("this Clang has no SafeStack runtime for the target")
        self.compile_ring()
        libs = ["-fsanitize=safe-stack", *(w for w in LIBS if w != "-fno-sanitize-link-runtime")]
        for name in LINKERS:
            with self.subTest(linker=name):
                program = self.link_ring(name, libs)
                self.assertIn(b"__safestack_init", program.read_bytes())
                self.assert_prints(RING_OUTPUT, program)

    @needs_x18
    def test_with_pac_and_bti_enforced(self):
        if not EMULATOR and " bti" not in Path("/proc/cpuinfo").read_text():
            self.skipTest("this processor has no BTI")
        cpu = ["-cpu", "max,pauth-impdef=on"] if EMULATOR else []
        self.compile_ring("-mbranch-protection=standard")
        for name in LINKERS:
            with self.subTest(linker=name):
                program = self.link_ring(name, LIBS)
                self.assert_prints(RING_OUTPUT, *cpu, program)
                control = self.command(*EMULATOR, *cpu, program, "miss-a-landing-pad")
                self.assertEqual(control.returncode, -signal.SIGILL)


class Unchanged(Programs):
    def check(self, *flags, link_flags=()):
        self.build("ordinary.o", "-c", *CFLAGS, *flags, PROGRAMS / "ordinary.cpp", compiler=CXX)
        for name in LINKERS:
            with self.subTest(linker=name):
                program = self.build("ordinary", *linker(name), "ordinary.o", *link_flags, *LIBS,
                                     compiler=CXX)
                self.assert_prints(ORDINARY_OUTPUT, program)
        return program

    def test_not_pie(self):
        self.check("-O1", "-fno-pic", link_flags=["-no-pie"])

    def test_no_plt_and_unused_sections_dropped(self):
        self.check("-O2", "-fno-plt", "-ffunction-sections",
                   link_flags=["-Wl,--gc-sections,--as-needed"])

    def test_unoptimised_with_branch_protection_and_each_page_size(self):
        program = self.check("-O0", BRANCH_PROTECTION)
        if not EMULATOR:
            return
        if int(self.command(*EMULATOR, "--version").stdout.split()[2].split(".")[0]) >= 9:
            self.skipTest("this qemu cannot change the size of a page")
        for size in ["16384", "65536"]:
            self.assert_prints(ORDINARY_OUTPUT, "-p", size, program)


class StartUp(Programs):
    def test_beside_a_library_that_hooks_mmap(self):
        hook = self.build("libhook.so", "-shared", "-fPIC", HERE / "stock/mmap_hook.c")
        main = self.source("main.c", "int main(void) { return 0; }")
        self.assert_prints("", self.build("program", *CFLAGS, main, "-Wl,--no-as-needed", hook,
                                          *LIBS))


class LoadedLate(Programs):
    def check(self, cflags, libs):
        (self.folder / "private").mkdir()
        self.build("private/libneighbour.so", "-shared", self.source("empty.c", "int empty;"))
        self.build("plugin.o", "-c", "-O2", "-fPIC", *cflags, PROGRAMS / "plugin.cpp", compiler=CXX)
        for name in LINKERS:
            plugin = self.build("plugin.so", "-shared", *linker(name), "plugin.o", *libs,
                                *STOCK_LIBS, "-Wl,-rpath,$ORIGIN/private", compiler=CXX)
            # A C program, so that the C++ runtime and the unwinder come with the plugin.
            host = self.build("host", "-O2", "-rdynamic", *linker(name), "-Wl,--as-needed", *CFLAGS,
                              PROGRAMS / "host.c", *LIBS)
            result = self.command(*EMULATOR, host, plugin)
            self.assertEqual((result.returncode, result.stderr), (0, ""), result.stdout)
            self.assertEqual(sorted(result.stdout.splitlines()), sorted(3 * PLUGIN_LINES))

    def test_a_hardened_plugin(self):
        self.check(CFLAGS, LIBS)

    def test_a_stock_plugin_that_calls_the_program(self):
        self.check([], [])

    def test_deep_binding_is_honoured(self):
        which = "int which(void) { return %d; }\n"
        self.build("plugin.so", "-shared", "-fPIC", "-Wl,-z,lazy",
                   self.source("plugin.c", which % 2 + "int ask(void) { return which(); }"))
        host = self.source("host.c", "#include <dlfcn.h>\n" + which % 1 + """
            int main(int argc, char **argv) {
                void *plugin = dlopen("./plugin.so", RTLD_LAZY | (argv[1] ? RTLD_DEEPBIND : 0));
                return ((int (*)(void))dlsym(plugin, "ask"))() != argc;
            }""")
        host = self.build("host", "-rdynamic", *CFLAGS, host, *LIBS)
        self.assert_prints("", host)
        self.assert_prints("", host, "deep")


class Refused(Programs):
    MAIN = "int work(void); int main(void) { return work(); }"
    WORK = "#include <stdio.h>\nint work(void) { return puts(\"worked\") < 0; }"

    def program(self, *words):
        return self.build("program", *CFLAGS, self.source("main.c", self.MAIN), *words)

    def test_swapcontext(self):
        work = self.source("work.c", "#include <ucontext.h>\nucontext_t a, b;\n"
                                     "int work(void) { return swapcontext(&a, &b); }")
        self.assert_refused("uses swapcontext", self.program(work, *LIBS))

    def test_a_hardened_library_in_a_program_that_is_not(self):
        library = self.build("libwork.so", "-shared", "-fPIC", *CFLAGS,
                             self.source("work.c", self.WORK), *LIBS)
        self.assert_prints("worked\n", self.program(library, *LIBS))
        self.assert_refused("loaded after libc", self.build("linked", "main.c", library))
        loader = self.source("loader.c", "#include <dlfcn.h>\n"
                             "int main(int c, char **v) { return !dlopen(v[c - 1], RTLD_NOW); }")
        self.assert_refused("loaded after libc", self.build("loader", loader), library)

    def test_libc_before_the_flags(self):
        work = self.source("work.c", self.WORK)
        self.assert_refused("names libc before sfiber-hardened: drop -lc",
                            self.program(work, "-lc", *LIBS))
        self.assert_prints("worked\n", self.program(work, *LIBS, "-lc"))

    @needs_x18
    def test_lazy_binding(self):
        work = self.source("work.c", self.WORK)
        self.assert_refused("link it with -z now", self.program(work, *LIBS, "-Wl,-z,lazy"))

    @needs_x18
    def test_an_instrumented_library_that_was_linked_without_the_flags(self):
        self.build("work.o", "-c", "-fPIC", *CFLAGS, self.source("work.c", self.WORK))
        library = self.build("libwork.so", "-shared", "work.o")
        self.assert_refused("libwork.so is built with ShadowCallStack, but was not linked",
                            self.program(library, *LIBS))

    @needs_x18
    def test_an_object_that_overwrites_x18(self):
        for instruction in ["mov x18, #1", "add w18, w0, w1", "ldr x18, [sp]", "ldp x0, x18, [sp]"]:
            with self.subTest(instruction=instruction):
                work = f'int work(void) {{ __asm__("{instruction}"); return 0; }}'
                self.build("work.o", "-c", "-fPIC", self.source("work.c", work))
                self.assert_refused("overwrites x18, in work at 0x", self.program("work.o", *LIBS))
        self.assert_prints("", self.program(self.build("libwork.so", "-shared", "work.o"), *LIBS))

    @needs_x18
    def test_a_stock_archive_is_named_by_its_function(self):
        self.build("work.o", "-c", "-fPIC", self.source("work.c", """
            static int culprit(void) { __asm__("mov x18, #1"); return 0; }
            int work(void) { return culprit(); }"""))
        self.assertEqual(self.command("ar", "rcs", "libstock.a", "work.o").returncode, 0)
        self.assert_refused("the program has .*, in culprit at", self.program("libstock.a", *LIBS))
        self.assert_refused("in a function whose name was stripped at 0x",
                            self.program("libstock.a", "-s", *LIBS))
        library = self.build("libwork.so", "-shared", "work.o", *LIBS)
        self.assert_refused("libwork.so has .*, in culprit at", self.program(library, *LIBS))
