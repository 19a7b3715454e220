"""sfiber-hooks and sfiber-openssl as installed, beside each library."""

import unittest

from release import (COMPANIONS, COMPANION_PAIRS, HOST, PAIRS, READELF, declared_functions,
                     exported_symbols, installed, make_certificate, run, system_symbols)


class Exports(unittest.TestCase):
    def test_each_exports_its_header_with_a_version(self):
        for arch, companion in COMPANION_PAIRS:
            with self.subTest(arch=arch, companion=companion):
                release, topic = installed(arch), companion.removeprefix("sfiber-")
                declared = (declared_functions(release.include, f"sfiber/{topic}.h")
                            - declared_functions(release.include))
                symbols = exported_symbols(release.shared_library(companion))
                self.assertEqual({name for name, version in symbols.items() if version}, declared)
                for name in declared:
                    self.assertRegex(symbols[name], rf"^SFIBER_{topic.upper()}_\d")
                # A hook stands in for a function of the system's.
                allowed = system_symbols(release) if topic == "hooks" else set()
                self.assertEqual(set(symbols) - declared - allowed, set())

    def test_neither_ties_a_program_to_one_library(self):
        for arch, companion in COMPANION_PAIRS:
            with self.subTest(arch=arch, companion=companion):
                dynamic = run(READELF, "--dynamic", installed(arch).shared_library(companion))
                self.assertIn(f"[lib{companion}.so.1]", dynamic)
                self.assertNotRegex(dynamic, "NEEDED.*sfiber|RPATH|RUNPATH|TEXTREL")


class Programs(unittest.TestCase):
    def test_the_hooks_park_a_task(self):
        for arch, library in PAIRS:
            with self.subTest(arch=arch, library=library):
                release = installed(arch)
                program = release.compile(
                    "hooks.c", ["-Wl,--as-needed", *release.flags(library, "sfiber-hooks")])
                self.assertEqual(release.run(program, 600_000), "parked\n")

    def test_without_them_it_blocks(self):
        release = installed(HOST)
        self.assertEqual(release.run(release.compile("hooks.c", release.flags("sfiber")), 50),
                         "blocked\n")

    def test_tls_works_with_the_flags_alone(self):
        make_certificate()
        for arch, library in PAIRS:
            for companions in ["sfiber-openssl"], COMPANIONS:
                with self.subTest(arch=arch, library=library, companions=companions):
                    release = installed(arch)
                    program = release.compile("tls.c", release.flags(library, *companions))
                    self.assertEqual(release.run(program), "hello\n")
