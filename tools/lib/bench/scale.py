"""Time and memory with up to a million fibers, and how many there can be."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from programs import VARIANTS, Figures, Job, Settings, alternate, median, run
from tables import number, print_table, verdict

COUNTS = (10_000, 100_000, 1_000_000)
ROUNDS_MOST = 3
KIB = 1024
MEMORY_TARGETS = {"plain": 4.6, "hardened": 9.0}


class Row(NamedTuple):
    title: str
    workload: str
    figure: str
    unit: int = 1


# CPU time throughout, because the tasks also sleep.
ROWS = [
    Row("fibers: create and start, ns", "fibers", "create-cpu"),
    Row("fibers: resume and suspend, ns", "fibers", "resume-cpu"),
    Row("fibers: destroy, ns", "fibers", "destroy-cpu"),
    Row("fibers: memory each, KiB", "fibers", "memory", KIB),
    Row("fibers: mappings in all", "fibers", "mappings"),
    Row("fibers: memory kept, KiB", "fibers", "kept", KIB),
    Row("fibers: after sfiber_trim(), KiB", "fibers", "kept-after-trim", KIB),
    Row("tasks: spawn, start a timed wait, ns", "timers", "spawn-cpu"),
    Row("tasks: hand-off with a deadline, ns", "timers", "hand-off-cpu"),
    Row("tasks: wake, sleep, time out, ns", "timers", "sleep-cpu"),
    Row("tasks: wake and end, ns", "timers", "end-cpu"),
    Row("tasks: memory each, KiB", "timers", "memory", KIB),
    Row("tasks: memory kept, KiB", "timers", "kept", KIB),
]


def find_limit(variant: str, build: Path, prefix: list[str], most: int = COUNTS[-1]) -> Figures:
    return run(Job("scale", "limit", most).of(variant), build, prefix)


def print_scale(settings: Settings) -> None:
    counts = list(COUNTS)
    if not find_limit("plain", settings.build, [], 2)["light-guards"]:
        room = min(find_limit(variant, settings.build, [])["made"] for variant in VARIANTS)
        if room < counts[-1]:
            print(f"\nThere is room for only {room:,.0f} fibers here: see `tools/bench limit`.")
            counts = [count for count in counts if count < room]
    if not counts:
        return
    jobs = {(workload, variant, count): Job("scale", workload, count).of(variant)
            for workload in ("fibers", "timers") for variant in VARIANTS for count in counts}
    samples = alternate({key: partial(run, job, settings.build) for key, job in jobs.items()},
                        min(settings.rounds, ROUNDS_MOST))
    columns = [(variant, count) for variant in VARIANTS for count in counts]
    print_table(
        "Scale, with 64 KiB stacks. Memory is resident pages and page tables",
        ["", *(f"{variant.title()} {count:,}" for variant, count in columns)],
        [[row.title, *(number(median(samples[row.workload, variant, count], row.figure) / row.unit)
                       for variant, count in columns)] for row in ROWS])
    print()
    for variant, target in MEMORY_TARGETS.items():
        each = median(samples["fibers", variant, counts[-1]], "memory") / KIB
        print(f"Memory for each of {counts[-1]:,} fibers, {variant}: {number(each)} KiB;",
              f"target {verdict(each, target)}")


def print_limits(settings: Settings) -> None:
    ways: list[tuple[str, Path, list[str]]] = [
        ("this machine", settings.build, []),
        ("SFIBER_GUARDS=mprotect", settings.build, ["env", "SFIBER_GUARDS=mprotect"]),
        ("qemu-aarch64", settings.aarch64_build, ["qemu-aarch64"]),
    ]
    rows = []
    for title, build, prefix in ways:
        for variant in VARIANTS:
            limit = find_limit(variant, build, prefix)
            rows.append([title, variant, "madvise" if limit["light-guards"] else "mprotect",
                         f"{limit['made']:,.0f}", f"{limit['guarded']:,.0f}"])
    setting = int(Path("/proc/sys/vm/max_map_count").read_text())
    print_table(f"Fibers made before -ENOMEM, of {COUNTS[-1]:,}; vm.max_map_count is {setting:,}",
                ["Where", "Library", "Guards", "Made", "Guards that fault"], rows)
