"""Finds those of GCC's tests that are meant to run, and reads what their dg- comments ask for."""

import re
import sys
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

# These are from before C99 and C++17, and Clang makes errors of some warnings even under -w.
C_OPTIONS = ["-std=gnu17", "-Wno-everything"]
CXX_OPTIONS = ["-std=gnu++14", "-Wno-everything"]
FOLDERS = {
    "gcc.c-torture/execute": C_OPTIONS,
    "gcc.c-torture/execute/ieee": [*C_OPTIONS, "-fno-inline"],
    "g++.dg/eh": CXX_OPTIONS,
    "g++.old-deja/g++.eh": CXX_OPTIONS,
}
FEWEST_IN_A_FOLDER = 30

ACTION = re.compile(r"\{\s*dg-do\s+(\w+)(?:\s*\{\s*target\b(.*))?")
# Those with a selector, which this does not match, tune a test for one kind of machine.
OPTIONS = re.compile(r'\{\s*dg-(?:additional-)?options\s+(?:\{\s*)?"?([^"{}]*)"?\s*\}')
SOURCES = re.compile(r'\{\s*dg-additional-sources\s+"?([^"{}]*)')
PRINTS = re.compile(r"\b(?:v?f?printf|f?puts|putchar)\s*\(|\bcout\b")


class Test(NamedTuple):
    name: str
    sources: list[Path]
    options: list[str]
    may_print: bool

    @property
    def is_cxx(self) -> bool:
        return self.name.endswith(".C")


def is_for(arch: str, selector: str) -> bool:
    machines = re.findall(r"[^\s{}]+-[^\s{}]+-[^\s{}]+", selector)
    if re.search(r"!\s*(?:\{\s*)?[^\s{}]+-", selector):
        return True  # It names the machines to leave out, and the plain build will tell.
    return not re.search(r"&&\s*(?:ilp32|ia32)", selector) and (
        not machines or any(fnmatch(f"{arch}-pc-linux-gnu", machine) for machine in machines))


def standard_options(selector: str) -> list[str]:
    if re.search(r"!\s*c\+\+11|c\+\+98_only", selector):
        return ["-std=gnu++98"]
    return [f"-std=gnu++{year}" for year in re.findall(r"c\+\+(17|2\w)\b", selector)]


def read_test(root: Path, folder: str, source: Path, arch: str) -> Test | None:
    text = source.read_text(errors="replace")
    action = ACTION.search(text)
    verb, selector = action.groups("") if action else ("run" if source.suffix == ".c" else "", "")
    if verb != "run" or not is_for(arch, selector) or "dg-shouldfail" in text:
        return None
    others = [source.with_name(name) for name in " ".join(SOURCES.findall(text)).split()]
    options = [*FOLDERS[folder], *standard_options(selector),
               *" ".join(OPTIONS.findall(text)).split()]
    return Test(str(source.relative_to(root)), [source, *others], options,
                bool(PRINTS.search(text)))


def find_tests(root: Path, arch: str) -> list[Test]:
    tests = []
    for folder in FOLDERS:
        sources = sorted((root / folder).glob("*.[cC]"))
        found = [test for source in sources if (test := read_test(root, folder, source, arch))]
        if len(found) < FEWEST_IN_A_FOLDER:
            sys.exit(f"error: {root / folder} has only {len(found)} tests to run")
        tests += found
    return tests
