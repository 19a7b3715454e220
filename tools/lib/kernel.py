"""Runs hardened tests on a real AArch64 kernel under qemu-system, and logs them as Meson would.

qemu-user imitates the kernel's signals, threads and memory, so some cases skip there. The machine
has no disk and no network card. Its files are an initramfs, in which they keep their paths.
"""

import argparse
import json
import platform
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

CORE_SUITES = {"abi", "arch", "stack", "fiber", "sched", "policy", "task", "stress"}
HTTP_EXAMPLE = "examples/http-hardened"
HTTP_TEST = Path(__file__).resolve().parents[2] / "tests/kernel/http.sh"
LOADER = Path("/lib/ld-linux-aarch64.so.1")
UNWINDER = Path("/lib/aarch64-linux-gnu/libgcc_s.so.1")  # glibc loads it on demand

MACHINE = ["qemu-system-aarch64", "-M", "virt", "-cpu", "max,pauth-impdef=on", "-smp", "2",
           "-m", "3G", "-nic", "none", "-nographic", "-no-reboot",
           "-append", "quiet loglevel=1 panic=-1 cryptomgr.notests"]
PATIENCE = 3600  # It only ends a machine that hangs: each case has a limit of its own.

INIT = """\
#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /proc /sys /dev /tmp /etc
echo 127.0.0.1 localhost >/etc/hosts
mount -t proc proc /proc && mount -t sysfs sysfs /sys && mount -t devtmpfs dev /dev
mkdir /dev/pts && mount -t devpts devpts /dev/pts
mkdir /dev/shm
ip link set lo up
export CK_TIMEOUT_MULTIPLIER=5
uname -srm
run() {{
    name=$1
    shift
    env "$@" >"/tmp/$name.log" 2>&1 </dev/null
    echo "$?" >"/tmp/$name.status"
}}
# Each processor takes the next test that the other has not.
work() {{
{runs}
}}
work & work
wait
for status in /tmp/*.status; do
    echo "@@ $(basename "$status" .status) $(cat "$status")"
    cat "${{status%.status}}.log"
    echo
done
echo "@@ end 0"
poweroff -f
"""
RESULT = re.compile(r"^@@ (\S+) (\d+)\n(.*?)(?=^@@ )", re.MULTILINE | re.DOTALL)


class Test(NamedTuple):
    name: str
    command: list[str]
    program: Path


def introspect(build: Path, topic: str) -> Any:
    return json.loads((build / f"meson-info/intro-{topic}.json").read_text())


def asks_about_emulation(target: Any) -> bool:
    sources = [Path(name) for part in target["target_sources"] for name in part.get("sources", [])]
    return any("is_emulated()" in source.read_text() for source in sources)


def choose_tests(build: Path) -> list[Test]:
    """The core suites, and every other program that leaves something out under qemu-user."""
    programs = {target["filename"][0]: target for target in introspect(build, "targets")
                if target["type"] == "executable"}
    tests = []
    for test in introspect(build, "tests"):
        suites = {suite.partition(":")[2] for suite in test["suite"]}
        target = programs.get(test["cmd"][-1])
        # The others are scripts for this machine, or one program's runs with qemu's options.
        if not target or target["name"] != test["name"] or "hardened" not in suites:
            continue
        if suites & CORE_SUITES or asks_about_emulation(target):
            settings = [f"{name}={value}" for name, value in test["env"].items()]
            tests.append(Test(test["name"], [*settings, test["cmd"][-1]], Path(test["cmd"][-1])))
    missing = CORE_SUITES - {test.name.partition("-")[0] for test in tests}
    if missing:
        sys.exit(f"{build} has no hardened tests of {', '.join(missing)}")
    server = build / HTTP_EXAMPLE
    return [*tests, Test("examples-http-hardened", ["sh", str(HTTP_TEST), str(server)], server)]


def libraries_of(program: Path) -> set[Path]:
    emulator = [] if platform.machine() == "aarch64" else ["qemu-aarch64"]
    listing = subprocess.check_output([*emulator, str(LOADER), "--list", str(program)], text=True)
    return set(map(Path, re.findall(r" => (/.*) \(0x", listing)))


def write_initramfs(build: Path, tests: list[Test], busybox: Path, archive: Path) -> None:
    files = {LOADER, UNWINDER, HTTP_TEST}
    for test in tests:
        files |= {test.program, *libraries_of(test.program)}
    files.update(build.glob("tests/**/*.so"))  # for dlopen

    root = archive.with_name("root")
    shutil.rmtree(root, ignore_errors=True)
    for source, place in [*zip(files, files), (busybox, Path("/bin/busybox"))]:
        copy = root / place.relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, copy)
    runs = [f"    mkdir /tmp/{test.name} 2>/dev/null && run {test.name} {shlex.join(test.command)}"
            for test in tests]
    (root / "init").write_text(INIT.format(runs="\n".join(runs)))
    (root / "init").chmod(0o755)
    with archive.open("wb") as output:
        subprocess.run("find . | cpio --create --format=newc --owner=0:0 --quiet", shell=True,
                       cwd=root, stdout=output, check=True)
    shutil.rmtree(root)


def boot(kernel: Path, archive: Path) -> str:
    result = subprocess.run([*MACHINE, "-kernel", str(kernel), "-initrd", str(archive)],
                            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True,
                            errors="replace", timeout=PATIENCE)
    return result.stdout


def log_results(tests: list[Test], kernel: Path, console: str, log: Path) -> None:
    outcomes = {name: (status, output) for name, status, output in RESULT.findall(console)}
    with log.open("a") as results:
        for test in tests:
            status, output = outcomes.get(test.name, ("", f"ERROR: no result\n{console[-2000:]}"))
            print(json.dumps({"name": f"{test.name} on {kernel.name}", "stdout": output,
                              "result": "OK" if status == "0" else "FAIL"}), file=results)
    with log.with_suffix(".txt").open("a") as text:
        text.write(console)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="a build folder for AArch64, by its full path")
    parser.add_argument("packages", type=Path, help="where a kernel and BusyBox are unpacked")
    parser.add_argument("folder", type=Path, help="gets the initramfs and results.json")
    arguments = parser.parse_args()
    build, packages, folder = arguments.build, arguments.packages, arguments.folder

    tests = choose_tests(build)
    subprocess.run(["ninja", "-C", build, *(test.program.relative_to(build) for test in tests)],
                   check=True)
    archive, busybox = folder / "tests.cpio", next(packages.glob("**/bin/busybox"))
    for kernel in sorted(path for path in packages.glob("**/vmlinuz*") if not path.is_symlink()):
        # Newer systems offer a kernel with larger pages, which their qemu-user no longer imitates.
        prefix = "stack-" if "16k" in str(kernel.relative_to(packages)) else ""
        chosen = [test for test in tests if test.name.startswith(prefix)]
        write_initramfs(build, chosen, busybox, archive)
        log_results(chosen, kernel, boot(kernel, archive), folder / "results.json")


if __name__ == "__main__":
    main()
