"""Programs of each earlier release, from git's history, with today's libraries and headers."""

import itertools
import re
import shutil
import unittest

from history import RELEASES, git, old_build, old_source
from release import (ARCHITECTURES, CHECKOUT, CLANG, HOST, LIBRARIES, OLDEST_CLANG, PROGRAMS,
                     attempt, expected_greeting, installed, make_certificate, new_folder, once,
                     run, system_symbols)

BUILDS = list(itertools.product(RELEASES, ARCHITECTURES))
VERSION_CASE = "errors_and_the_version_have_names"  # of fiber-api; expects its own release's

WARNINGS = ["-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Wundef", "-Wcast-qual", "-pedantic"]
DIAGNOSTIC = re.compile(r"^(\S+?):\d+:\d+: ((?:warning|error|fatal error): .*)", re.MULTILINE)


def setUpModule():
    if not (CHECKOUT / ".git").exists():
        raise unittest.SkipTest("earlier releases come from git's history, and this is a tarball")
    if git("rev-parse", "--is-shallow-repository").stdout == b"true\n":
        raise unittest.SkipTest("earlier releases come from git's history, which is cut short")


def run_cases(arch, program, libraries):
    """Returns the output of a Check program, and the names of the cases that failed."""
    output = attempt(*installed(arch).emulator, program, LD_LIBRARY_PATH=str(libraries)).stdout
    assert re.search(r"%: Checks: [1-9]", output), output
    return output, re.findall(r"^\S+:\d+:[FE]:all:(\w+):", output, re.MULTILINE)


class Binaries(unittest.TestCase):
    def assert_passes(self, earlier, arch, name, program):
        today, build = installed(arch), old_build(earlier, arch)
        output, failed = run_cases(arch, program, today.lib)
        if name.startswith("fiber-api") and (
                today.pkg_config("--modversion", "sfiber") != [earlier.version]):
            self.assertIn(VERSION_CASE, failed, "these are not today's libraries")
            failed.remove(VERSION_CASE)
        if failed and failed == run_cases(arch, build.folder / "tests" / name, build.libraries)[1]:
            self.skipTest(f"here {name} fails alike with release {earlier}")
        self.assertEqual(failed, [], output)

    def test_a_program_keeps_its_protections(self):
        for (earlier, arch), library in itertools.product(BUILDS, LIBRARIES):
            with self.subTest(release=earlier, arch=arch, library=library):
                program = old_build(earlier, arch).programs[library, None]
                self.assertEqual(installed(arch).run(program),
                                 expected_greeting(arch, library, "plugin" in earlier.parts))

    def test_programs_of_the_hooks_and_of_tls_work(self):
        make_certificate()
        expected = {"sfiber-hooks": "parked\n", "sfiber-openssl": "hello\n"}
        for (earlier, arch), library in itertools.product(BUILDS, LIBRARIES):
            for companion in earlier.companions:
                with self.subTest(release=earlier, arch=arch, library=library, companion=companion):
                    program = old_build(earlier, arch).programs[library, companion]
                    self.assertEqual(installed(arch).run(program, 600_000), expected[companion])

    def test_its_own_tests_pass(self):
        for earlier, arch in BUILDS:
            for name in earlier.test_programs(arch):
                with self.subTest(release=earlier, arch=arch, program=name):
                    program = old_build(earlier, arch).folder / "tests" / name
                    self.assert_passes(earlier, arch, name, program)

    def test_its_objects_work_when_linked_with_todays_flags(self):
        for earlier, arch in BUILDS:
            for name in earlier.relinked_tests:
                with self.subTest(release=earlier, arch=arch, program=name):
                    program = old_build(earlier, arch).relink(name)
                    self.assert_passes(earlier, arch, f"{name}-hardened", program)


def describe(library, include):
    return run(CHECKOUT / "tools/abi", "describe", library, include).splitlines()


@once
def todays_facts(arch, library):
    return describe(installed(arch).shared_library(library), installed(arch).include)


def recorded_facts(earlier, arch, library):
    tree = old_source(earlier)
    [record] = (tree / earlier.records / arch).glob(f"lib{library}.*")
    if record.suffix == ".abi":
        return describe(record, tree / "include")
    return record.read_text().splitlines()


class Interface(unittest.TestCase):
    """Unlike the comparison with compatibility/, no update of a record can quiet these."""

    def assert_only_grown(self, old, new):
        self.assertGreater(len(old), 10)
        self.assertEqual([fact for fact in old if fact not in new], [])

    def test_every_constant_is_still_there(self):
        today = run(CHECKOUT / "tools/abi", "constants", installed(HOST).include).splitlines()
        for earlier in RELEASES:
            with self.subTest(release=earlier):
                record = old_source(earlier) / earlier.records / "constants.txt"
                self.assert_only_grown(record.read_text().splitlines(), today)

    def test_every_symbol_and_type_is_still_there(self):
        for earlier, arch in BUILDS:
            for library in LIBRARIES + earlier.companions:
                with self.subTest(release=earlier, arch=arch, library=library):
                    facts = recorded_facts(earlier, arch, library)
                    if library == "sfiber-hardened":
                        # Programs reach libc's names in libc, whether or not it stands in.
                        system = {f"func {name}" for name in system_symbols(installed(arch))}
                        facts = [fact for fact in facts if fact not in system]
                    self.assert_only_grown(facts, todays_facts(arch, library))


def diagnostics(earlier, compiler, source, include, *flags):
    """Without their lines, which move in the headers."""
    tree = old_source(earlier)
    folders = [include, *(tree / name for name in ["tests", "examples", "bench"])]
    output = attempt(compiler, "-fsyntax-only", "-D_GNU_SOURCE", *WARNINGS, *flags, source,
                     *(f"-I{folder}" for folder in folders)).stdout
    return {f"{place.removeprefix(str(include))}: {text}"
            for place, text in DIAGNOSTIC.findall(output)}


def new_diagnostics(earlier, compiler, source, include, *flags):
    today = diagnostics(earlier, compiler, source, include, *flags)
    own_include = old_source(earlier) / "include"
    return sorted(today and today - diagnostics(earlier, compiler, source, own_include, *flags))


class Source(unittest.TestCase):
    def test_its_examples_and_tests_get_no_new_warning(self):
        for earlier in RELEASES:
            for pattern in earlier.sources:
                sources = sorted(old_source(earlier).glob(pattern))
                self.assertTrue(sources, pattern)
                for source, compiler in itertools.product(sources, [CLANG, "gcc"]):
                    with self.subTest(release=earlier, source=source.name, compiler=compiler):
                        self.assertEqual(new_diagnostics(earlier, compiler, source,
                                                         installed(HOST).include, "-Wno-pedantic"),
                                         [])

    def test_its_structs_can_be_filled_in_as_before(self):
        for earlier, compiler, language in itertools.product(
                RELEASES, [CLANG, OLDEST_CLANG, "gcc"], [["-std=c11"], ["-xc++", "-std=c++11"]]):
            for include in old_source(earlier) / "include", installed(HOST).include:
                with self.subTest(release=earlier, compiler=compiler, language=language,
                                  include=include):
                    self.assertEqual(diagnostics(earlier, compiler, PROGRAMS / earlier.structs,
                                                 include, *language), set())

    def test_a_careless_new_field_would_be_noticed(self):
        for earlier in RELEASES:
            with self.subTest(release=earlier):
                include = new_folder() / "include"
                shutil.copytree(old_source(earlier) / "include", include)
                for header in include.glob("sfiber/*.h"):
                    header.write_text(header.read_text().replace(
                        "uint64_t reserved[4];", "uint64_t added; uint64_t reserved[3];"))
                self.assertNotEqual(
                    new_diagnostics(earlier, CLANG, PROGRAMS / earlier.structs, include), [])
