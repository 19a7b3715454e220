"""Counts AArch64 instructions under qemu: of one operation, and of a whole program."""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Optional

from programs import TIME_LIMIT, VARIANTS, BenchError, Job, Settings
from tables import print_table

SCRIPTS = Path(__file__).resolve().parents[3] / "bench" / "scripts"

# The difference between two runs cancels start-up, which varies by a few hundred instructions.
FEW, MANY = 2_000, 12_000

# The work, sfiber's program and workload, and Boost.Context's workload.
ROWS: list[tuple[str, str, str, Optional[str]]] = [
    ("switch", "fibers", "switch", "switch"),
    ("switch, exported function", "fibers", "switch-exported", "switch"),
    ("switch, SFIBER_OWN_FENV", "fibers", "switch-own-fenv", "switch"),
    ("create, run, destroy", "fibers", "create", "create"),
    ("yield", "tasks", "yield", None),
    ("channel, one worker", "tasks", "channel", None),
    ("spawn and join", "tasks", "spawn", None),
    ("call to a stock library, by name", "calls", "call-by-name", None),
    ("the same, if the callee provably spares x18", "calls", "call-harmless", None),
    ("call to a stock library, through a pointer", "calls", "call-through-pointer", None),
    ("callback from a stock library", "calls", "callback", None),
]


class Count(NamedTuple):
    total: int
    own: int  # in the program's own functions
    output: str


def count_all(command: Sequence[str], build: Path) -> Count:
    """With SME a switch would take a longer path."""
    counter = build / "bench" / "scripts" / "libcounter.so"
    qemu = ["qemu-aarch64", "-cpu", "max,sme=off", "-d", "page", "-D", "/dev/null",
            "-plugin", str(counter), *command]
    result = subprocess.run(qemu, capture_output=True, text=True, timeout=TIME_LIMIT)
    if result.returncode != 0 or not result.stderr.startswith("instructions "):
        raise BenchError(f"{' '.join(qemu)}: status {result.returncode}\n{result.stderr}")
    total, own = result.stderr.split()[1:3]
    return Count(int(total), int(own), result.stdout)


def count_each(program: str, workload: str, build: Path) -> float:
    few, many = (count_all(Job(program, workload, count).command(build), build).total
                 for count in (FEW, MANY))
    return (many - few) / (MANY - FEW)


def print_scripts(settings: Settings) -> None:
    build = settings.aarch64_build
    programs = [build / "bench" / "scripts" / f"duktape-{name}" for name in (*VARIANTS, "bare")]
    rows = []
    for script in sorted(SCRIPTS.glob("*.js")):
        plain, hardened, bare = (count_all([str(program), str(script)], build)
                                 for program in programs)
        if not plain.output == hardened.output == bare.output:
            raise BenchError(f"{script.name} gives {hardened.output!r} hardened, "
                             f"{bare.output!r} bare and {plain.output!r} plain")
        if not plain.own:
            raise BenchError("this qemu does not tell which function an instruction is in")
        rows.append([script.stem, f"{plain.total / 1e6:.1f}",
                     f"{1 + (bare.own - plain.own) / plain.total:.3f}",
                     f"{hardened.total / plain.total:.3f}"])
    print_table("AArch64 instructions for a Duktape script, start-up included",
                ["Script", "Plain, millions", "Bare schemes", "Hardened"], rows)


def print_instructions(settings: Settings) -> None:
    build = settings.aarch64_build
    boost = {workload: count_each("boost-context", workload, build)
             for workload in {row[3] for row in ROWS} if workload}
    rows = []
    for work, program, workload, theirs in ROWS:
        ours = [count_each(f"{program}-{variant}", workload, build) for variant in VARIANTS]
        rows.append([work, *(f"{count:.1f}" for count in ours),
                     f"{boost[theirs]:.1f}" if theirs else ""])
    print_table("AArch64 instructions for one operation, with the loop round it",
                ["Work", "Plain", "Hardened", "Boost.Context"], rows)
