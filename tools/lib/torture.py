"""Runs GCC's C and exception tests hardened against plain, and logs them as Meson would.

A difference is a test that passes plain but, hardened, does not build, fails or prints something
else. It is a failure, unless Clang's bare schemes, with nothing of sfiber's, fail in the same way.
"""

import argparse
import functools
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from enum import Enum
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple, TextIO

from dejagnu import Test, find_tests

OPTION_SETS = ["-O2", "-O2 -flto"]
SAMPLE_STRIDE = {".c": 19, ".C": 5}
# LTO has broken the plugin's entries in these.
ALWAYS_SAMPLED = ["20051215-1", "pr80421"]
# Of each language's tests. Some need an extension that Clang lacks, such as nested functions.
LEAST_SHARE_ALIKE = 2 / 3
# A few loop for ever under Clang. Unlike the clock's, this limit is the same on a busy machine.
CPU_LIMIT = ["prlimit", "--cpu=10", "--core=0"]
PATIENCE = 600
SHADOW_STACK = ["-ffixed-x18", "-fsanitize=shadow-call-stack"]

IS_HARDENED = """\
#include <sfiber.h>
int main(void) { return !__has_feature(safe_stack) || !(sfiber_features() & SFIBER_HAS_PLUGIN); }
"""
# Debian's Clang has SafeStack's runtime for its own architecture alone.
UNSAFE_STACK = """\
static char stack[8 << 20] __attribute__((aligned(64)));
__thread void *__safestack_unsafe_stack_ptr = stack + sizeof stack;
"""


class Verdict(Enum):
    ALIKE = "alike"
    UNFIT = "failing plain too"
    CLANGS = "failing with Clang's bare schemes too"
    OURS = "differing with sfiber alone"


class Outcome(NamedTuple):
    failure: str  # empty for a pass
    output: str
    command: list[str]
    built: bool = True

    def is_like(self, other: "Outcome") -> bool:
        printed = {re.sub(r"0x[0-9a-f]+", "", outcome.output) for outcome in (self, other)}
        return self.failure == other.failure and (bool(self.failure) or len(printed) == 1)


def attempt(command: list[str], folder: str) -> tuple[str, str]:
    """Returns how it failed, if it did, and what it printed."""
    try:
        result = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, timeout=PATIENCE,
                                stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    except subprocess.TimeoutExpired:
        return f"takes over {PATIENCE} s", ""
    status = result.returncode
    failure = f"dies by signal {-status}" if status < 0 else f"exits with {status}"
    return failure if status else "", result.stdout.decode(errors="replace")


class Toolchain:
    """The Clang and the hardened flags of one build folder."""

    def __init__(self, build: Path, scratch: Path) -> None:
        targets = json.loads((build / "meson-info/intro-targets.json").read_text())
        [library] = [target for target in targets if target["name"] == "sfiber-hardened"]
        self.c: list[str] = library["target_sources"][0]["compiler"]
        self.cxx = [*self.c, "--driver-mode=g++"]
        self.arch = subprocess.check_output([*self.c, "-dumpmachine"], text=True).partition("-")[0]
        self.emulator = [] if self.arch == platform.machine() else [f"qemu-{self.arch}"]
        self.scratch = scratch

        package = build / "meson-uninstalled/sfiber-hardened-uninstalled.pc"
        self.hardened = shlex.split(
            subprocess.check_output(["pkg-config", "--cflags", "--libs", package], text=True))
        self.hardened += [f"-Wl,-rpath,{flag[2:]}" for flag in self.hardened if flag[:2] == "-L"]

        self.safe_stack = ["-fsanitize=safe-stack"]
        if self.emulator:
            runtime = scratch / f"unsafe-stack-{self.arch}.o"
            subprocess.run([*self.c, "-xc", "-c", "-", "-o", runtime], input=UNSAFE_STACK,
                           text=True, check=True)
            self.safe_stack += ["-fno-sanitize-link-runtime", str(runtime)]
        self.schemes = self.safe_stack + [flag for flag in self.hardened if flag in SHADOW_STACK]

    @functools.cache
    def knows(self, option: str) -> bool:
        """Many tests name a pass of GCC's."""
        return option.startswith(("-std=", "-W")) or not attempt(
            [*self.c, "-fsyntax-only", "-xc", os.devnull, option], "/")[0]

    def try_test(self, test: Test, flags: list[str]) -> Outcome:
        command = [*(self.cxx if test.is_cxx else self.c), *filter(self.knows, test.options),
                   *map(str, test.sources), "-o", "test", *flags, "-lm"]
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            failure, output = attempt(command, folder)
            if failure:
                return Outcome("does not build", output, command, built=False)
            return Outcome(*attempt([*CPU_LIMIT, *self.emulator, "./test"], folder), command)

    def require_hardening(self, options: list[str]) -> None:
        source = self.scratch / "is_hardened.c"
        source.write_text(IS_HARDENED)
        outcome = self.try_test(Test(source.name, [source], [], False), options + self.hardened)
        if outcome.failure:
            sys.exit(f"error: the check that the flags harden a program {outcome.failure}\n"
                     f"{shlex.join(outcome.command)}\n{outcome.output}")

    def judge(self, options: list[str], test: Test) -> tuple[Verdict, Outcome]:
        hardened = self.try_test(test, options + self.hardened)
        if not (hardened.failure or hardened.output or test.may_print):
            return Verdict.ALIKE, hardened
        plain = self.try_test(test, options)
        if plain.failure:
            return Verdict.UNFIT if hardened.failure else Verdict.ALIKE, hardened
        if hardened.is_like(plain):
            return Verdict.ALIKE, hardened
        # Bare ShadowCallStack builds, but cannot run on glibc.
        bare = self.try_test(test, options + (self.safe_stack if hardened.built else self.schemes))
        return Verdict.CLANGS if bare.is_like(hardened) else Verdict.OURS, hardened


def is_named(test: Test, patterns: list[str]) -> bool:
    return any(fnmatch(test.name, pattern) or fnmatch(Path(test.name).stem, pattern)
               for pattern in patterns)


def named(tests: list[Test], patterns: list[str]) -> list[Test]:
    for pattern in patterns:
        if not any(is_named(test, [pattern]) for test in tests):
            sys.exit(f"error: no test is named {pattern}")
    return [test for test in tests if is_named(test, patterns)]


def sample(tests: list[Test], turn: int) -> list[Test]:
    """Each turn takes other tests."""
    always = named(tests, ALWAYS_SAMPLED)
    return [test for index, test in enumerate(tests)
            if test in always or (index + turn) % SAMPLE_STRIDE[test.sources[0].suffix] == 0]


def record(log: TextIO, name: str, result: str, output: str = "") -> None:
    print(json.dumps({"name": name, "result": result, "stdout": output}), file=log, flush=True)


def compare(toolchain: Toolchain, options: str, tests: list[Test], jobs: int,
            log: TextIO) -> dict[str, Verdict]:
    title = f"{toolchain.arch} {options}"
    toolchain.require_hardening(shlex.split(options))
    verdicts = {}
    with ThreadPoolExecutor(jobs) as pool:
        results = pool.map(functools.partial(toolchain.judge, shlex.split(options)), tests)
        for test, (verdict, outcome) in zip(tests, results):
            verdicts[test.name] = verdict
            name = f"{test.name}, {title}"
            finding = f"{outcome.failure or 'prints something else'}, {verdict.value}"
            account = f"{name}: {finding}"
            if verdict == Verdict.ALIKE:
                record(log, name, "OK")
            elif verdict == Verdict.OURS:
                account = f"FAIL: {account}\n{shlex.join(outcome.command)}\n{outcome.output}"
                record(log, name, "FAIL", account)
            elif verdict == Verdict.CLANGS:
                record(log, name, "SKIP", finding)
            if verdict != Verdict.ALIKE:
                print(account, flush=True)
    counts = Counter(verdicts.values())
    if counts[Verdict.UNFIT]:
        record(log, title, "SKIP", f"Clang fails {counts[Verdict.UNFIT]} of the tests plain too")
    print(f"== {title}:", ", ".join(f"{counts[kind]} {kind.value}" for kind in Verdict), flush=True)
    return verdicts


def shortfalls(verdicts: dict[str, Verdict]) -> list[str]:
    """A broken toolchain fails every test both ways, and so shows no difference."""
    tried = Counter(Path(name).suffix for name in verdicts)
    passed = Counter(Path(name).suffix for name in verdicts if verdicts[name] == Verdict.ALIKE)
    return [f"ERROR: only {passed[suffix]} of {count} tests named *{suffix} pass"
            for suffix, count in tried.items() if passed[suffix] < LEAST_SHARE_ALIKE * count]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("testsuite", type=Path, help="GCC's folder of that name")
    parser.add_argument("builds", type=Path, nargs="+", metavar="build",
                        help="a build folder that has sfiber-hardened and its plugin")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--sample", action="store_true", help="run a fixed part of the tests")
    choice.add_argument("--only", nargs="+", metavar="NAME", help="as in pr80421 or 'g++.dg/*'")
    parser.add_argument("--options", action="append",
                        help="as in --options='-O3 -flto=thin'; may be repeated")
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--log", type=Path, default=Path(os.devnull), help="gets the results")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    failed, turn = False, 0
    with tempfile.TemporaryDirectory() as scratch, arguments.log.open("w") as log:
        for build in arguments.builds:
            toolchain = Toolchain(build.resolve(), Path(scratch))
            tests = find_tests(arguments.testsuite.resolve(), toolchain.arch)
            if arguments.only:
                tests = named(tests, arguments.only)
            for options in arguments.options or OPTION_SETS:
                chosen = sample(tests, turn) if arguments.sample else tests
                turn += 1
                verdicts = compare(toolchain, options, chosen, arguments.jobs, log)
                failed |= Verdict.OURS in verdicts.values()
                for account in shortfalls(verdicts):
                    record(log, f"{toolchain.arch} {options}", "FAIL", account)
                    print(account)
                    failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
