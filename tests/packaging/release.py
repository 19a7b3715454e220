"""Makes a release of the working tree and installs it, once, in a folder outside the checkout."""

import atexit
import functools
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(__file__).resolve().with_name("programs")
HOST = platform.machine()
ARCHITECTURES = list(dict.fromkeys([HOST, "aarch64"]))
LIBRARIES = ["sfiber", "sfiber-hardened"]
INSTALLED_PARTS = ["hardened", "plugin", "hooks", "openssl", "man"]
PAIRS = [(arch, library) for arch in ARCHITECTURES for library in LIBRARIES]
COMPANIONS = ["sfiber-hooks", "sfiber-openssl"]  # Each works beside either library.
COMPANION_PAIRS = [(arch, library) for arch in ARCHITECTURES for library in COMPANIONS]

# The tools' own choice of compilers.
LLVM, OLDEST_LLVM = subprocess.check_output(
    ["bash", "-c", 'source tools/lib/compilers.sh && echo "$MAIN_LLVM" && echo "$OLDEST_LLVM"'],
    cwd=CHECKOUT, text=True).splitlines()
CLANG, CLANGXX, OLDEST_CLANG = f"clang{LLVM}", f"clang++{LLVM}", f"clang{OLDEST_LLVM}"
NM, READELF = f"llvm-nm{LLVM}", f"llvm-readelf{LLVM}"

QUICKLY = ["-Dunity=on", "-Dunity_size=1000"]

# It only ends a command that hangs.
PATIENCE = 3600

SCRATCH = Path(tempfile.mkdtemp(prefix="sfiber-packaging-"))
atexit.register(shutil.rmtree, SCRATCH)

# Nothing of the caller's build, git or loader settings may help or hinder.
ENVIRONMENT = {"PATH": os.environ["PATH"], "HOME": str(SCRATCH), "LC_ALL": "C.UTF-8",
               "CC": CLANG, "CXX": CLANGXX, "SFIBER_CLANG": LLVM.removeprefix("-")}
# Otherwise each run of tools/abi asks apt for them, which takes seconds.
ENVIRONMENT |= {"MAIN_LLVM": LLVM, "OLDEST_LLVM": OLDEST_LLVM, "LINT_LLVM": LLVM}


def attempt(*command, cwd=SCRATCH, **variables):
    return subprocess.run([str(word) for word in command], cwd=cwd, env=ENVIRONMENT | variables,
                          stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, text=True, timeout=PATIENCE)


def run(*command, **options):
    result = attempt(*command, **options)
    if result.returncode != 0:
        raise AssertionError(
            f"{shlex.join(result.args)} gave {result.returncode}:\n{result.stdout[-4000:]}")
    return result.stdout


def new_folder():
    return Path(tempfile.mkdtemp(dir=SCRATCH))


def once(function):
    """Like functools.cache, but a slow step that fails is not tried again either."""
    @functools.cache
    def outcome(*arguments):
        try:
            return function(*arguments), None
        except AssertionError as error:
            return None, str(error)

    def wrapper(*arguments):
        value, error = outcome(*arguments)
        if error:
            raise AssertionError(error)
        return value
    return wrapper


@once
def repository():
    """A git repository of the working tree, so that uncommitted changes are tested too."""
    def untracked(folder, names):
        at_top = Path(folder) == CHECKOUT
        return [name for name in names if at_top and (name == ".git" or name.startswith("build"))]

    copy = SCRATCH / "sfiber.git"
    shutil.copytree(CHECKOUT, copy, ignore=untracked, symlinks=True)
    run("git", "init", "--initial-branch=main", cwd=copy)
    run("git", "add", "--all", cwd=copy)
    run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Release",
        cwd=copy)
    return copy


@once
def unpacked_tarball():
    build, folder = new_folder(), new_folder()
    run("meson", "setup", build, repository(), "-Dauto_features=disabled")
    run("meson", "dist", "-C", build, "--no-tests")
    [tarball] = build.glob("meson-dist/sfiber-*.tar.xz")
    run("tar", "xf", tarball, "-C", folder)
    return folder / tarball.name.removesuffix(".tar.xz")


def cross_options(source, arch):
    if arch == HOST:
        return []
    cross_file = new_folder() / "cross.ini"
    cross_file.write_text((source / f"cross/{arch}-clang.ini").read_text().replace("-19", LLVM))
    return ["--cross-file", cross_file]


class Installation:
    def __init__(self, arch):
        self.arch = arch
        self.prefix = SCRATCH / f"prefix-{arch}"
        self.lib = self.prefix / "lib"
        self.include = self.prefix / "include"
        self.emulator = [] if arch == HOST else [f"qemu-{arch}"]
        self.pkg_config_path = {"PKG_CONFIG_PATH": str(self.lib / "pkgconfig")}
        if self.emulator:
            self.pkg_config_path["PKG_CONFIG_LIBDIR"] = f"/usr/lib/{arch}-linux-gnu/pkgconfig"

        source, build = unpacked_tarball(), new_folder()
        run("meson", "setup", build, source, f"--prefix={self.prefix}", "--libdir=lib", *QUICKLY,
            *cross_options(source, arch), "-Dauto_features=disabled",
            *(f"-D{option}=enabled" for option in INSTALLED_PARTS))
        run("meson", "install", "-C", build)
        # Moved, so that an installed file that points into the build folder fails.
        self.build = build.rename(SCRATCH / f"moved-build-{arch}")

    def compiler(self, name):
        if not self.emulator:
            return [name]
        if "clang" in name:
            return [name, f"--target={self.arch}-linux-gnu"]
        return [f"{self.arch}-linux-gnu-{name}"]

    def pkg_config(self, *arguments):
        return shlex.split(run("pkg-config", *arguments, **self.pkg_config_path))

    def flags(self, library, *options):
        return self.pkg_config("--cflags", "--libs", *options, library)

    def compile(self, source, flags, compiler=CLANG):
        program = new_folder() / "program"
        run(*self.compiler(compiler), PROGRAMS / source, "-o", program, *flags)
        return program

    def run(self, program, *arguments):
        return run(*self.emulator, program, *arguments, LD_LIBRARY_PATH=str(self.lib))

    def shared_library(self, library):
        return self.lib / f"lib{library}.so"


installed = once(Installation)


def expected_greeting(arch, library, plugin=True):
    """What programs/greeting.c prints."""
    schemes, extra = "none", ""
    if library == "sfiber-hardened":
        schemes = "safe-stack shadow-call-stack" if arch == "aarch64" else "safe-stack"
        extra = "with the plugin\n" if plugin else ""
    return f"compiled with: {schemes}\nlibrary has: {schemes}\n{extra}fiber: 42\ntask: hello\n"


def make_certificate():
    """Where programs/tls.c looks for it."""
    run("openssl", "req", "-x509", "-newkey", "ed25519", "-noenc", "-subj", "/CN=localhost",
        "-addext", "subjectAltName=DNS:localhost", "-keyout", "localhost.pem",
        "-out", "localhost.pem")


def exported_symbols(library):
    """From each name that a shared library defines to its version, or to ''."""
    lines = run(NM, "--dynamic", "--defined-only", "--extern-only",
                library).splitlines()
    symbols = (line.split()[1:] for line in lines)
    return {name.partition("@")[0]: name.rpartition("@")[2] if "@" in name else ""
            for kind, name in symbols if kind != "A"}


def system_symbols(release):
    """All that the ABI layer or the hooks could interpose."""
    names = set()
    for library in "libc.so.6", "libstdc++.so.6", "libgcc_s.so.1":
        path = run(*release.compiler("gcc"), f"-print-file-name={library}").strip()
        names.update(exported_symbols(path))
    return names


def declared_functions(include, header="sfiber.h"):
    """The public calls, as the compiler sees them rather than as their comments say."""
    text = run(CLANG, "-E", "-P", f"-I{include}", include / header)
    return set(re.findall(r'visibility\("default"\)\)\)[^;(]*?(\w+)(?<!_)\(', text))
