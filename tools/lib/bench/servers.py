"""The CPU time that each server spends on a request from wrk, over loopback."""

import re
import statistics
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from programs import (BenchError, Figures, Settings, alternate, median, on_cpus, output_of, ratios,
                      usable_cpus)
from speed import Result, compare
from tables import number, print_table

CONNECTIONS = 256
TARGETS = (1.05, 1.07)
MILLISECONDS = {"us": 1e-3, "ms": 1.0, "s": 1e3}

FLOOR, PLAIN, HARDENED = "bare epoll loop", "sfiber", "sfiber-hardened"
SERVERS = {
    PLAIN: ["server-plain"],
    FLOOR: ["server-epoll"],  # next in time to the two that have targets
    HARDENED: ["server-hardened"],
    "sfiber, with deadlines": ["server-plain", "deadlines"],
    "libuv": ["server-libuv"],
    "State Threads": ["server-state-threads"],
    "Go": ["server-go"],
}


class Server(NamedTuple):
    pid: int
    port: int

    def cpu_time(self) -> int:
        """Nanoseconds, in user space and the kernel, of all its threads."""
        threads = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads)


@contextmanager
def serving(name: str, build: Path) -> Iterator[Server]:
    program, *arguments = SERVERS[name]
    command = [*on_cpus(usable_cpus()[-1:]), str(build / "bench" / program), *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            port = process.stdout.readline()
            if not port:
                raise BenchError(f"{program} did not start")
            yield Server(process.pid, int(port))
        finally:
            process.kill()


def read_wrk(report: str) -> tuple[int, float]:
    """Returns the number of requests, and the 99th percentile of their latency in milliseconds."""
    requests = re.search(r"([1-9]\d*) requests in", report)
    p99 = re.search(r"99%\s+([\d.]+)(us|ms|s)", report)
    if not requests or not p99 or "Socket errors" in report or "Non-2xx" in report:
        raise BenchError(f"wrk met with errors:\n{report}")
    return int(requests[1]), float(p99[1]) * MILLISECONDS[p99[2]]


def load(name: str, build: Path) -> Figures:
    with serving(name, build) as server:
        before = server.cpu_time()
        requests, p99 = read_wrk(output_of([
            *on_cpus(usable_cpus()[:1]), "wrk", "--threads=1", f"--connections={CONNECTIONS}",
            "--duration=1s", "--latency", f"http://127.0.0.1:{server.port}/"]))
        return {"cpu": (server.cpu_time() - before) / requests, "p99": p99}


def measure(settings: Settings) -> list[Result]:
    """Prints every server's figures, and returns the comparison that has a target."""
    trials = {name: partial(load, name, settings.build) for name in SERVERS}
    samples = alternate(trials, settings.rounds)
    rows = []
    for name, runs in samples.items():
        each = sorted(ratios(runs, samples[FLOOR], "cpu"))
        quarter = len(each) // 4
        rows.append([name, number(median(runs, "cpu")), f"{statistics.median(each):.2f}",
                     f"{each[quarter]:.2f} to {each[-1 - quarter]:.2f}",
                     number(median(runs, "p99"))])
    print_table(f"Servers, under wrk with {CONNECTIONS} connections",
                ["Server", "CPU ns a request", "Ratio", "Middle half", "p99 ms"], rows)
    return [compare("server CPU a request", FLOOR, TARGETS, "cpu",
                    [samples[name] for name in (FLOOR, PLAIN, HARDENED)])]
