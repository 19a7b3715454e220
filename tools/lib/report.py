"""Keeps the score for tools/test, counting Check and unittest cases rather than programs."""

import argparse
import json
import re
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path

CHECK_TOTALS = re.compile(r"^\d+%: Checks: (\d+), Failures: (\d+), Errors: (\d+)$", re.MULTILINE)
UNITTEST_TOTALS = re.compile(r"^Ran (\d+) tests? in .*\n\n(?:OK|FAILED)(.*)$", re.MULTILINE)
# A line of the case's docstring may stand between its name and its result.
UNITTEST_SKIP = re.compile(r"^ *(\w+) \((?:.*|.*\)\n(?!\w+ \().*) \.\.\. skipped ['\"](.*)['\"]$",
                           re.MULTILINE)
PRINTED_SKIP = re.compile(r"^SKIP:? (.*)$", re.MULTILINE)
# How Check, unittest, a sanitizer and a compiler each say what went wrong.
CAUSE = re.compile(r"^(?:\S+:\d+:[FE]:|FAIL: |ERROR: |\w+Error: |SUMMARY: |.*\berror: ).*",
                   re.MULTILINE)
LOG_LINES = 150
CAUSE_LINES = 4


@dataclass
class Score:
    passed: int = 0
    failed: int = 0
    failures: list[str] = field(default_factory=list)
    skips: list[tuple[str, str]] = field(default_factory=list)  # what and why, then where

    def add(self, other: "Score") -> None:
        self.passed += other.passed
        self.failed += other.failed
        self.failures += other.failures
        self.skips += other.skips


def count_cases(output: str) -> tuple[int, int]:
    """Returns how many passed and how many failed."""
    passed = failed = 0
    for total, failures, errors in CHECK_TOTALS.findall(output):
        passed += int(total) - int(failures) - int(errors)
        failed += int(failures) + int(errors)
    for total, details in UNITTEST_TOTALS.findall(output):
        counts = {kind: int(count) for kind, count in re.findall(r"(\w[\w ]*)=(\d+)", details)}
        bad = counts.get("failures", 0) + counts.get("errors", 0)
        # Subtests fail and skip one by one, but run as one.
        passed += max(0, int(total) - bad - counts.get("skipped", 0))
        failed += bad
    return passed, failed


def with_causes(title: str, output: str) -> str:
    """The summary repeats these, for a reader who has only the end of the output."""
    return "\n    ".join([title, *(line[:300] for line in CAUSE.findall(output)[:CAUSE_LINES])])


def score_program(build: str, name: str, result: str, output: str) -> Score:
    skips = PRINTED_SKIP.findall(output)
    skips += [f"{case}: {why}" for case, why in UNITTEST_SKIP.findall(output)]
    passed, failed = count_cases(output)
    if result == "SKIP":
        skips = skips or [f"{name}: {(output.strip() or 'no reason given').splitlines()[-1]}"]
    elif result not in ("OK", "EXPECTEDFAIL"):
        failed = max(failed, 1)
    elif not passed and not failed and not skips:
        passed = 1
    failures = [with_causes(f"{build}: {name} ({result.lower()})", output)] if failed else []
    return Score(passed, failed, failures, [(skip, build) for skip in skips])


def show_log(title: str, text: str) -> None:
    lines = text.strip().splitlines()
    if len(lines) > LOG_LINES:
        half = LOG_LINES // 2
        lines[half:-half] = [f"[{len(lines) - LOG_LINES} lines left out]"]
    print(f"---- {title}", *lines, "----", sep="\n")


def announce(title: str, score: Score) -> Score:
    print(f"{title}: passed {score.passed}, failed {score.failed}, skipped {len(score.skips)}")
    return score


def score_unittest_run(title: str, status: int, console: Path) -> Score:
    output = console.read_text(errors="replace")
    passed = status == 0 and count_cases(output)[0] > 0
    score = score_program(title, "unittest", "OK" if passed else "FAIL", output)
    if score.failed:
        show_log(f"{title}, from {console}", output)
    return announce(title, score)


def score_meson_run(build: str, status: int, log: Path, console: Path) -> Score:
    score = Score()
    for line in log.read_text().splitlines() if log.exists() else []:
        test = json.loads(line)
        output = f"{test.get('stdout', '')}\n{test.get('stderr', '')}"
        name = test["name"].split(" / ")[-1]
        program = score_program(build, name, test["result"], output)
        if program.failed:
            show_log(f"{build}: {name}, from {log.with_suffix('.txt')}", output)
        score.add(program)
    if not score.failed and (status != 0 or not score.passed):
        title = f"{build}: the tests did not build or did not run"
        output = console.read_text(errors="replace")
        score.add(Score(failed=1, failures=[with_causes(title, output)]))
        show_log(f"{title}, from {console}", output)
    return announce(build, score)


def score_status(title: str, status: int) -> Score:
    print(f"{title}: {'FAILED' if status else 'ok'}")
    return Score(failed=1, failures=[title]) if status else Score(passed=1)


def summarise(results: Path) -> int:
    total = Score()
    for line in results.read_text().splitlines():
        total.add(Score(**json.loads(line)))
    places: dict[str, dict[str, None]] = {}
    for skip, build in total.skips:
        places.setdefault(skip, {})[build] = None
    for skip, builds in places.items():
        print(f"Skipped: {skip} [{', '.join(builds)}]")
    for failure in total.failures:
        print(f"FAILED: {failure}")
    print(f"{total.passed} passed, {total.failed} failed")
    return 1 if total.failed else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the file that holds the score so far")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("summary", help="print the totals; fail if anything did")
    status = commands.add_parser("status", help="count one command as one test")
    meson = commands.add_parser("meson", help="count the tests of one `meson test`")
    unittest = commands.add_parser("unittest", help="count the tests of one run of unittest")
    for command in status, meson, unittest:
        command.add_argument("title")
        command.add_argument("status", type=int)
    meson.add_argument("log", type=Path, help="Meson's JSON log")
    for command in meson, unittest:
        command.add_argument("console", type=Path, help="what it printed")
    arguments = parser.parse_args()

    if arguments.command == "summary":
        return summarise(arguments.results)
    if arguments.command == "status":
        score = score_status(arguments.title, arguments.status)
    elif arguments.command == "unittest":
        score = score_unittest_run(arguments.title, arguments.status, arguments.console)
    else:
        score = score_meson_run(arguments.title, arguments.status, arguments.log, arguments.console)
    with arguments.results.open("a") as results:
        print(json.dumps(asdict(score)), file=results)
    return 0


if __name__ == "__main__":
    sys.exit(main())
