"""Programs built against the installed release with the pkg-config flags alone."""

import signal
import unittest

from release import (ARCHITECTURES, CLANG, CLANGXX, COMPANIONS, HOST, LIBRARIES, OLDEST_CLANG,
                     PAIRS, PROGRAMS, READELF, attempt, expected_greeting, installed, new_folder,
                     run)


class Linking(unittest.TestCase):
    def test_each_library_runs_with_the_protections_of_its_flags(self):
        for arch, library in PAIRS:
            for compiler, options in [(CLANG, []), (OLDEST_CLANG, ["-O2"])]:
                with self.subTest(arch=arch, library=library, compiler=compiler):
                    release = installed(arch)
                    program = release.compile("greeting.c", options + release.flags(library),
                                              compiler)
                    # The installed plugin is for the Clang that built it.
                    self.assertEqual(release.run(program),
                                     expected_greeting(arch, library, plugin=compiler == CLANG))

    def test_a_stock_library_can_call_back(self):
        release = installed("aarch64")
        stock = release.compile("stock_caller.c", ["-shared", "-fPIC"], "gcc")
        flags = [stock, *release.flags("sfiber-hardened")]
        self.assertEqual(release.run(release.compile("callback.c", flags)), "42\n")

        without_plugin = [flag for flag in flags if "-fpass-plugin" not in str(flag)]
        with self.assertRaisesRegex(AssertionError, f"gave -{signal.SIGSEGV.value}:"):
            release.run(release.compile("callback.c", without_plugin))

    def test_compiling_and_linking_apart_gives_no_warning(self):
        for arch, library in PAIRS:
            with self.subTest(arch=arch, library=library):
                release, folder = installed(arch), new_folder()
                clang = [*release.compiler(CLANG), "-Werror"]
                run(*clang, "-c", PROGRAMS / "greeting.c",
                    *release.pkg_config("--cflags", library), cwd=folder)
                run(*clang, "greeting.o", *release.pkg_config("--libs", library), cwd=folder)
                self.assertEqual(release.run(folder / "a.out"), expected_greeting(arch, library))

    def test_gcc_uses_the_plain_library_that_clang_built(self):
        for arch in ARCHITECTURES:
            with self.subTest(arch=arch):
                release = installed(arch)
                program = release.compile("greeting.c", release.flags("sfiber"), "gcc")
                self.assertEqual(release.run(program), expected_greeting(arch, "sfiber"))

    def test_the_plain_library_links_statically(self):
        for arch in ARCHITECTURES:
            with self.subTest(arch=arch):
                release = installed(arch)
                program = release.compile("greeting.c",
                                          ["-static", *release.flags("sfiber", "--static")])
                self.assertNotIn("NEEDED", run(READELF, "--dynamic", program))
                self.assertEqual(release.run(program), expected_greeting(arch, "sfiber"))

    def test_cpp_throws_in_a_task(self):
        for arch, library in PAIRS:
            with self.subTest(arch=arch, library=library):
                release = installed(arch)
                program = release.compile("exceptions.cpp", release.flags(library), CLANGXX)
                self.assertEqual(release.run(program), "unwound\ncaught: on purpose\n")

    def test_the_plain_library_survives_dlopen_and_dlclose(self):
        for arch in ARCHITECTURES:
            with self.subTest(arch=arch):
                release = installed(arch)
                program = release.compile("dlopen.c", release.pkg_config("--cflags", "sfiber"))
                self.assertEqual(release.run(program, "libsfiber.so.1"), "fiber task\n" * 4)

    def test_so_does_a_plug_in_that_links_the_static_library(self):
        for arch in ARCHITECTURES:
            with self.subTest(arch=arch):
                release = installed(arch)
                plug_in = new_folder() / "plug-in.so"
                calls = ["create", "destroy", "resume", "run", "suspend", "yield"]
                run(*release.compiler(CLANG), "-shared", "-o", plug_in, release.lib / "libsfiber.a",
                    *(f"-Wl,-u,sfiber_{call}" for call in calls))
                program = release.compile("dlopen.c", release.pkg_config("--cflags", "sfiber"))
                self.assertEqual(release.run(program, plug_in), "fiber task\n" * 4)


class Refusals(unittest.TestCase):
    def assert_build_fails(self, release, flags, message, compiler=CLANG):
        result = attempt(*release.compiler(compiler), PROGRAMS / "greeting.c", *flags,
                         cwd=new_folder())
        self.assertNotEqual(result.returncode, 0)
        self.assertRegex(result.stdout, message)

    def test_instrumented_code_cannot_link_the_plain_library(self):
        no_runtime = ["-fsanitize=safe-stack", "-fno-sanitize-link-runtime"]
        schemes = [(arch, no_runtime) for arch in ARCHITECTURES]
        schemes += [(HOST, ["-fsanitize=safe-stack"]),
                    ("aarch64", ["-fsanitize=shadow-call-stack", "-ffixed-x18"])]
        pruning = ["-O2", "-flto", "-fuse-ld=lld", "-ffunction-sections", "-Wl,--gc-sections"]
        for arch, scheme in schemes:
            for options in [], pruning:
                with self.subTest(arch=arch, flags=scheme + options):
                    release = installed(arch)
                    message = "instrumented_code_must_link_sfiber_hardened"
                    if (arch, scheme, options) == ("aarch64", no_runtime, []):
                        # GNU ld 2.40 crashes once it has named an undefined thread-local variable.
                        message += "|undefined reference to .__safestack_unsafe_stack_ptr"
                    self.assert_build_fails(release, scheme + options + release.flags("sfiber"),
                                            message)

    def test_the_hardened_library_refuses_static_linking(self):
        for arch in ARCHITECTURES:
            with self.subTest(arch=arch):
                release = installed(arch)
                flags = ["-static", *release.flags("sfiber-hardened", "--static")]
                self.assert_build_fails(release, flags, "(?i)hardened.*(not|never).*static")

    def test_gcc_cannot_drop_the_hardening_silently(self):
        release = installed(HOST)
        self.assert_build_fails(release, release.flags("sfiber-hardened"), "safe-stack", "gcc")


class Headers(unittest.TestCase):
    def assert_each_compiles_alone(self, compilers, suffix, standard):
        for arch in ARCHITECTURES:
            release, folder = installed(arch), new_folder()
            # Only the stub differs between architectures, and the main header has it.
            topics = release.include.glob("sfiber/*.h") if arch == HOST else []
            for header in [release.include / "sfiber.h", *topics]:
                line = f"#include <{header.relative_to(release.include)}>\n"
                (folder / f"{header.stem}{suffix}").write_text(line * 2)
            for compiler, library in compilers:
                with self.subTest(arch=arch, compiler=compiler, library=library):
                    # Before 18, Clang says that it cannot probe an AArch64 stack.
                    quiet = ["-Qunused-arguments"] if compiler == OLDEST_CLANG else []
                    run(*release.compiler(compiler), standard, "-pedantic", "-Wall", "-Wextra",
                        "-Wconversion", "-Wshadow", "-Wundef", "-Werror", "-fsyntax-only", *quiet,
                        *release.pkg_config("--cflags", library), *folder.iterdir())

    def test_each_header_is_strict_c11(self):
        self.assert_each_compiles_alone(
            [(CLANG, "sfiber-hardened"), (OLDEST_CLANG, "sfiber"), ("gcc", "sfiber")],
            ".c", "-std=c11")

    def test_each_header_is_strict_cpp11(self):
        self.assert_each_compiles_alone([(CLANGXX, "sfiber-hardened"), ("g++", "sfiber")],
                                        ".cpp", "-std=c++11")

    def test_the_main_header_includes_every_topic_of_its_own(self):
        include = installed(HOST).include
        text = (include / "sfiber.h").read_text()
        self.assertEqual(sorted(f"sfiber-{header.stem}" for header in include.glob("sfiber/*.h")
                                if f"#include <sfiber/{header.name}>" not in text), COMPANIONS)

    def test_the_headers_and_pkg_config_agree_on_the_version(self):
        release = installed(HOST)
        macros = run(CLANG, "-E", "-dM", f"-I{release.include}", release.include / "sfiber.h")
        [version] = set(release.pkg_config("--modversion", *LIBRARIES, *COMPANIONS))
        for part, number in zip(["MAJOR", "MINOR", "PATCH"], version.split("."), strict=True):
            self.assertIn(f"#define SFIBER_VERSION_{part} {number}", macros.splitlines())
