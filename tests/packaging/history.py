"""The earlier releases: takes each from git's history, and builds programs with it."""

import json
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from release import (CHECKOUT, CLANG, HOST, LIBRARIES, QUICKLY, cross_options, installed,
                     new_folder, once, run)


class Earlier(NamedTuple):
    version: str
    commit: str
    parts: tuple  # the build options that it adds to sfiber and sfiber-hardened
    records: str  # its folder of recorded interfaces
    # Those of its tests that ask only what its manual promised.
    api_tests: tuple
    hardening_tests: tuple
    relinked_tests: tuple  # of those, the ones whose objects are also linked with today's flags
    sources: tuple  # patterns
    structs: str  # a file of programs/ that fills in the structs that it introduced

    def __repr__(self):
        return self.version

    @property
    def companions(self):
        return [f"sfiber-{part}" for part in self.parts if part != "plugin"]

    def test_programs(self, arch):
        """Under qemu, the hardened build asks more of the same code."""
        plain = self.api_tests if arch == HOST else self.api_tests[:1]
        return [*(f"{name}-plain" for name in plain),
                *(f"{name}-hardened" for name in self.api_tests + self.hardening_tests)]


RELEASES = [
    Earlier(
        version="1.0.0",
        commit="0d6d823125d514010f1de810bf84f36e8c3ca26c",
        parts=(),
        records="abi",
        api_tests=("fiber-api", "fiber-exceptions", "sched-groups", "sync-chan", "sync-locks",
                   "io-reader"),
        hardening_tests=("abi-calls_out", "abi-cxx", "abi-jumps", "abi-libc_callbacks",
                         "abi-modules", "abi-wrapped_callbacks"),
        relinked_tests=("abi-calls_out", "abi-cxx"),
        sources=("examples/**/*.c", "bench/sfiber/*.c", "tests/packaging/programs/*",
                 "tests/sync/*.c", "tests/io/*.c", "tests/sched/[gtw]*s.c", "tests/fiber/api.c",
                 "tests/debug/[bs]*.c"),
        structs="first_structs.c",
    ),
    Earlier(
        version="1.1.0",
        commit="d0aa1b5302f833bc080452f82f6a85d17eb21984",
        parts=("plugin", "hooks", "openssl"),
        records="compatibility",
        api_tests=("fiber-api", "fiber-exceptions", "sync-chan"),
        hardening_tests=("abi-calls_out", "abi-cxx", "abi-entries", "abi-entries_cxx",
                         "abi-frames", "abi-jumps", "abi-libc_callbacks", "abi-modules",
                         "abi-signals"),
        relinked_tests=("abi-calls_out", "abi-cxx", "abi-entries", "abi-entries_cxx"),
        sources=("examples/**/*.c", "tests/packaging/programs/*", "tests/net/*.c",
                 "tests/sync/*.c", "tests/openssl/*.c", "tests/hooks/waits.c"),
        structs="second_structs.c",
    ),
]


def git(*arguments):
    return subprocess.run(["git", "-C", CHECKOUT, *arguments], capture_output=True)


@once
def old_source(earlier):
    folder = new_folder()
    result = git("archive", "--output", folder / "release.tar", earlier.commit)
    assert result.returncode == 0, result.stderr.decode()
    run("tar", "xf", "release.tar", cwd=folder)
    return folder


class OldBuild:
    """Has the release's tests, and some of its packaging programs, made with its own flags."""

    def __init__(self, earlier, arch):
        self.arch, self.source, self.folder = arch, old_source(earlier), new_folder()
        run("meson", "setup", self.folder, self.source, *cross_options(self.source, arch),
            *QUICKLY, "-Dauto_features=disabled", "-Dwerror=false", "-Ddebug=false",
            *(f"-D{part}=enabled" for part in ["hardened", "tests", *earlier.parts]))
        installed_files = json.loads(run("meson", "introspect", "--installed", self.folder))
        companions = [Path(file).relative_to(self.folder) for file in installed_files
                      if file.startswith(str(self.folder)) and not Path(file).is_symlink()
                      and any(f"/lib{name}" in file for name in earlier.companions)]
        run("ninja", "-C", self.folder, *companions,
            *(f"tests/{name}" for name in earlier.test_programs(arch)))

        self.programs = {}
        for library in LIBRARIES:
            self.programs[library, None] = self.compile("greeting.c", library)
            for companion in earlier.companions:
                source = {"sfiber-hooks": "hooks.c", "sfiber-openssl": "tls.c"}[companion]
                self.programs[library, companion] = self.compile(source, companion, library)

        # No program can then find its own release's libraries by its run path.
        self.libraries = new_folder()
        for library in list(self.folder.glob("src/**/libsfiber*.so.1*")):
            if not library.is_dir():
                shutil.move(library, self.libraries)
        assert {f"lib{name}.so.1" for name in LIBRARIES + earlier.companions} <= {
            library.name for library in self.libraries.iterdir()}

    def compile(self, name, *packages):
        today = installed(self.arch)
        search = today.pkg_config_path | {"PKG_CONFIG_PATH": str(self.folder / "meson-uninstalled")}
        flags = shlex.split(run("pkg-config", "--cflags", "--libs", *packages, **search))
        return today.compile(self.source / "tests/packaging/programs" / name, ["-O2", *flags])

    def relink(self, name):
        """Links a hardened test's objects with today's flags, and so with today's module object."""
        today, tests = installed(self.arch), self.folder / "tests"
        program = new_folder() / "program"
        run(*today.compiler(CLANG), "--driver-mode=g++", "-o", program, "-rdynamic",
            *tests.glob(f"{name}-hardened.p/*.o"), tests / "libsupport-hardened.a",
            *today.flags("sfiber-hardened"), f"-L{tests}/abi", f"-Wl,-rpath,{tests}/abi",
            "-lshapes", "-lstock", *today.pkg_config("--libs", "check", "zlib"))
        return program


old_build = once(OldBuild)
