"""The flags with each optimisation, linker and build tool, and beside another allocator."""

import os
import re
import shutil
from pathlib import Path

from test_programs import (CC, CFLAGS, EMULATOR, HERE, LIBS, LINKERS, PROGRAMS, STOCK_LIBS,
                           Programs, linker, pkg_config)

SOURCES = [PROGRAMS / "callbacks.c", PROGRAMS / "callers.c"]
WITH_PLUGIN, WITHOUT_PLUGIN = "5 calls\n", "2 calls\n"
OTHER_CC = [os.environ["ABI_OTHER_CLANG"], *CC[1:]]


class Optimised(Programs):
    def check(self, *flags, linkers=("bfd",)):
        for name in linkers:
            with self.subTest(flags=flags, linker=name):
                program = self.build("program", *CFLAGS, *flags, *linker(name), *SOURCES,
                                     *STOCK_LIBS, *LIBS)
                self.assert_prints(WITH_PLUGIN, program)
                if "-fsanitize=cfi-icall" in flags:
                    continue  # It renames functions by itself.
                # perf and gdb name an address by the symbol that covers it.
                symbols = self.command("readelf", "--wide", "--symbols", program).stdout
                names = {line.split()[-1] for line in symbols.splitlines() if "count_call" in line}
                self.assertEqual(names, {"count_call"})

    def test_at_every_level(self):
        for level in "0123sz":
            self.check(f"-O{level}", "-g")

    def test_with_link_time_optimisation(self):
        for lto in ("-flto", "-flto=thin"):
            self.check("-O2", lto, linkers=LINKERS)
        self.check("-O0", "-flto")

    def test_with_clangs_cfi(self):
        for lto in ("-flto", "-flto=thin"):
            self.check("-O2", lto, "-fsanitize=cfi-icall", "-fno-sanitize-ignorelist",
                       "-fno-sanitize-cfi-canonical-jump-tables", linkers=["lld"])

    def test_with_unused_sections_dropped_and_equal_ones_folded(self):
        self.check("-O2", "-ffunction-sections", "-Wl,--gc-sections", linkers=LINKERS)
        self.check("-O2", "-ffunction-sections", "-Wl,--icf=safe", linkers=["lld"])

    def test_not_pie(self):
        self.check("-O2", "-fno-pic", "-no-pie", linkers=LINKERS)


class OtherClang(Programs):
    def test_it_gets_the_first_releases_behaviour_and_one_note(self):
        notes = []
        for source in SOURCES:
            result = self.command("env", f"TMPDIR={self.folder}", *OTHER_CC, "-c", "-O2", "-w",
                                  *CFLAGS, source)
            self.assertEqual(result.returncode, 0, result.stderr)
            notes += result.stderr.splitlines()
        self.assertEqual(len(notes), 1, notes)
        self.assertRegex(notes[0], "^sfiber: note: no plugin for this Clang.*SFIBER_CALLBACK")
        program = self.build("program", "callbacks.o", "callers.o", *STOCK_LIBS, *LIBS)
        self.assert_prints(WITHOUT_PLUGIN, program)


class Ccache(Programs):
    def objects_before_and_after_the_pass_is_installed(self, cflags):
        [built] = map(Path, pkg_config("--variable=plugin"))
        installed = self.folder / "installed"
        installed.mkdir()
        flags = [flag.replace(str(built.parent), str(installed)) for flag in cflags]
        for part in built, *built.parent.glob("clang-pass-*"):
            shutil.copy(part, installed)
            # Before that, the folder has only the pass for some other Clang.
            (installed / "clang-pass-0").touch()
            listing = self.command(HERE.parents[1] / "src/abi/plugin/list-builds", installed)
            self.assertEqual(listing.returncode, 0, listing.stderr)
            cache = ["env", "-u", "CCACHE_DISABLE", f"CCACHE_DIR={self.folder}/cache",
                     f"TMPDIR={self.folder}", os.environ["ABI_CCACHE"], *CC]
            yield self.build("callers.o", "-c", *flags, SOURCES[1], compiler=cache).read_bytes()

    def test_it_compiles_afresh_once_the_plugin_has_changed(self):
        before, after = self.objects_before_and_after_the_pass_is_installed(CFLAGS)
        self.assertNotIn(b"sfiber_abi_plugin_note", before)
        self.assertIn(b"sfiber_abi_plugin_note", after)

    def test_without_the_list_of_builds_it_would_not(self):
        flags = [flag for flag in CFLAGS if "plugin-builds" not in flag]
        before, after = self.objects_before_and_after_the_pass_is_installed(flags)
        self.assertEqual(before, after)


class Libtool(Programs):
    def libtool(self, mode, *words):
        # The system's script names GCC, where a project's own names the compiler in use.
        script = Path(os.environ["ABI_LIBTOOL"]).read_text()
        self.source("libtool", re.sub('^CC=".*"$', f'CC="{" ".join(CC)}"', script, flags=re.M))
        result = self.command("bash", "libtool", "--tag=CC", f"--mode={mode}", *CC, *words)
        self.assertEqual(result.returncode, 0, result.stderr)

    def test_it_links_a_shared_library(self):
        # The static libgcc would bring code that uses x18, for the division.
        thirds = self.source("thirds.c", "long double third(long double x) { return x / 3; }")
        for source in (SOURCES[1], thirds):
            self.libtool("compile", *CFLAGS, "-shared", "-c", source)
        self.libtool("link", *CFLAGS, "callers.lo", "thirds.lo", *LIBS, "-shared", "-rpath",
                     self.folder, "-o", "libcallers.la")
        program = self.build("program", *CFLAGS, SOURCES[0], ".libs/libcallers.so",
                             f"-Wl,-rpath,{self.folder}/.libs", *STOCK_LIBS, *LIBS)
        self.assert_prints(WITH_PLUGIN, program)


class Tcmalloc(Programs):
    NAME = "libtcmalloc_minimal.so.4"

    def test_linked_before_the_flags_or_after(self):
        tcmalloc = ["-Wl,--no-as-needed", f"-l:{self.NAME}"]
        for libs in ([*tcmalloc, *LIBS], [*LIBS, *tcmalloc]):
            program = self.build("program", *CFLAGS, *SOURCES, *STOCK_LIBS, *libs)
            self.assert_prints(WITH_PLUGIN, program)

    def test_preloaded(self):
        program = self.build("program", *CFLAGS, *SOURCES, *STOCK_LIBS, *LIBS)
        self.assert_prints(WITH_PLUGIN, "-E" if EMULATOR else "env", f"LD_PRELOAD={self.NAME}",
                           program)
