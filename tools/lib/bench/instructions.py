"""Counts the AArch64 instructions of one operation, from qemu's log of each one that it runs."""

import os
import subprocess
from pathlib import Path
from typing import Optional

from programs import VARIANTS, BenchError, Job, Settings
from tables import print_table

# The difference between two runs cancels start-up, which varies by a few hundred instructions.
FEW, MANY = 2_000, 12_000

# The variable has had two names.
ONE_AT_A_TIME = {"QEMU_SINGLESTEP": "1", "QEMU_ONE_INSN_PER_TB": "1"}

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
    ("call to a stock library, through a pointer", "calls", "call-through-pointer", None),
    ("callback from a stock library", "calls", "callback", None),
]


def count_all(job: Job, build: Path) -> int:
    command = ["qemu-aarch64", "-d", "exec,nochain", *job.command(build)]
    with subprocess.Popen(command, env={**os.environ, **ONE_AT_A_TIME}, stdout=subprocess.DEVNULL,
                          stderr=subprocess.PIPE) as qemu:
        assert qemu.stderr
        count = sum(line.startswith(b"Trace ") for line in qemu.stderr)
    if qemu.returncode != 0:
        raise BenchError(f"{' '.join(command)}: status {qemu.returncode}")
    return count


def count_each(program: str, workload: str, build: Path) -> float:
    few, many = (count_all(Job(program, workload, count), build) for count in (FEW, MANY))
    return (many - few) / (MANY - FEW)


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
