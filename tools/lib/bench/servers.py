"""The CPU time that each server spends on a request from wrk, over loopback."""

import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from programs import BenchError, Figures, Settings, medians, on_cpus, output_of, usable_cpus
from speed import Result
from tables import number, print_table

CONNECTIONS = 256
TARGETS = (1.05, 1.07)
MILLISECONDS = {"us": 1e-3, "ms": 1.0, "s": 1e3}

FLOOR, PLAIN, HARDENED = "bare epoll loop", "sfiber", "sfiber-hardened"
SERVERS = {
    FLOOR: ["server-epoll"],
    PLAIN: ["server-plain"],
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
    figures = medians(trials, settings.rounds)
    floor = figures[FLOOR]["cpu"]
    print_table(
        f"Servers, under wrk with {CONNECTIONS} connections",
        ["Server", "CPU ns a request", "Ratio", "p99 ms"],
        [[name, number(its["cpu"]), f"{its['cpu'] / floor:.2f}", number(its["p99"])]
         for name, its in figures.items()])
    times = [figures[PLAIN]["cpu"], figures[HARDENED]["cpu"]]
    return [Result("server CPU a request", FLOOR, floor, times, TARGETS)]
