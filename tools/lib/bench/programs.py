"""Runs the programs of bench/, and reads the figures that they print."""

import os
import statistics
import subprocess
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

VARIANTS = ("plain", "hardened")
TIME_LIMIT = 600

Figures = dict[str, float]
Key = TypeVar("Key", bound=Hashable)


class BenchError(Exception):
    pass


class Settings(NamedTuple):
    build: Path
    aarch64_build: Path
    rounds: int
    cpu_time: bool = False  # in place of elapsed time


class Job(NamedTuple):
    program: str
    workload: str
    operations: int
    cpus: int = 1

    def of(self, variant: str) -> "Job":
        return self._replace(program=f"{self.program}-{variant}")

    def command(self, build: Path) -> list[str]:
        return [str(build / "bench" / self.program), self.workload, str(self.operations)]


def usable_cpus() -> list[int]:
    return sorted(os.sched_getaffinity(0))


def on_cpus(cpus: Sequence[int]) -> list[str]:
    return ["taskset", "--cpu-list", ",".join(map(str, cpus))]


def output_of(command: Sequence[str]) -> str:
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BenchError(str(error)) from error
    if result.returncode != 0:
        raise BenchError(f"{' '.join(command)}: status {result.returncode}\n{result.stderr}")
    return result.stdout


def run(job: Job, build: Path, prefix: Sequence[str] = ()) -> Figures:
    """Fails unless a timed workload did all the work that it was asked for."""
    figures = {}
    command = [*on_cpus(usable_cpus()[-job.cpus:]), *prefix, *job.command(build)]
    for line in output_of(command).splitlines():
        name, total, count = line.split()
        if int(count) <= 0 or (name == "time" and int(count) != job.operations):
            raise BenchError(f"{' '.join(command)}: counted {count} operations")
        figures[name] = int(total) / int(count)
    return figures


def alternate(trials: Mapping[Key, Callable[[], Figures]], rounds: int) -> dict[Key, list[Figures]]:
    """Each round runs every trial once, and in the opposite order to the round before."""
    samples: dict[Key, list[Figures]] = {key: [] for key in trials}
    order = list(trials)
    for _ in range(rounds):
        for key in order:
            samples[key].append(trials[key]())
        order.reverse()
    return samples


def median(runs: list[Figures], name: str) -> float:
    return statistics.median(run[name] for run in runs)


def ratios(ours: list[Figures], theirs: list[Figures], name: str) -> list[float]:
    """One for each round, so that a change in the machine's speed cancels."""
    return [one[name] / other[name] for one, other in zip(ours, theirs)]
