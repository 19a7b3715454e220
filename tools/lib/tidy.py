"""Runs clang-tidy once on each source file, with the flags that the build gives it.

The build compiles most files several times: plain and hardened, for each architecture.
Headers are checked through the sources that include them.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

LANGUAGE_STANDARDS = {".c": "-std=gnu11", ".cc": "-std=gnu++17", ".cpp": "-std=gnu++17"}
COMPILER_CACHES = {"ccache", "sccache"}
OUTPUT_OPTIONS = {"-o", "-MQ", "-MF", "-c"}
# The second names a file that only a build makes.
DROPPED_FLAGS = ("-MD", "-fsanitize-blacklist=")


class Compilation(NamedTuple):
    directory: Path
    flags: list[str]

    def is_hardened(self) -> bool:
        return any(flag.startswith("-fsanitize=") for flag in self.flags)


def flags_of(command: str) -> list[str]:
    words = shlex.split(command)
    if Path(words[0]).name in COMPILER_CACHES:
        del words[0]
    return [
        word
        for previous, word in zip(words, words[1:])
        if not OUTPUT_OPTIONS & {previous, word} and not word.startswith(DROPPED_FLAGS)
    ]


def read_compilations(build_folders: list[Path]) -> dict[Path, Compilation]:
    """Picks each file's first hardened compilation, or else its first."""
    chosen: dict[Path, Compilation] = {}
    for folder in build_folders:
        for entry in json.loads((folder / "compile_commands.json").read_text()):
            compilation = Compilation(Path(entry["directory"]), flags_of(entry["command"]))
            source = (compilation.directory / entry["file"]).resolve()
            earlier = chosen.get(source)
            if earlier is None or (compilation.is_hardened() and not earlier.is_hardened()):
                chosen[source] = compilation
    return chosen


def default_compilation(source: Path, build_folder: Path) -> Compilation:
    """For the programs that tests compile themselves, of which the build knows nothing."""
    folders = [Path("include"), Path("src"), Path("tests"), build_folder, build_folder / "include"]
    includes = [f"-I{folder.resolve()}" for folder in folders]
    return Compilation(Path.cwd(), [LANGUAGE_STANDARDS[source.suffix], "-D_GNU_SOURCE", *includes])


def is_clean(program: str, source: Path, compilation: Compilation) -> bool:
    result = subprocess.run(
        [program, "--quiet", str(source), "--", *compilation.flags,
         "-fno-color-diagnostics", "-Wno-unused-command-line-argument"],
        cwd=compilation.directory, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode != 0:
        print(result.stdout, end="", flush=True)
    return result.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", default="clang-tidy")
    parser.add_argument("--database", type=Path, action="append", required=True,
                        help="a build folder; earlier ones are preferred")
    parser.add_argument("files", type=Path, nargs="+")
    arguments = parser.parse_args()

    known = read_compilations(arguments.database)
    sources = [file.resolve() for file in arguments.files if file.suffix in LANGUAGE_STANDARDS]
    compilations = [
        known.get(source) or default_compilation(source, arguments.database[-1])
        for source in sources
    ]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        results = list(pool.map(partial(is_clean, arguments.program), sources, compilations))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
