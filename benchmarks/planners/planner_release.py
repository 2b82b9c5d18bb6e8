"""The planners and `fedjoule plan --json`, beside those of the first release.

Each release runs in a process of its own, on the fleets of the other planner benchmarks. The two
take turns, and each figure is a ratio of CPU times. Their plans must agree.

- Planners: the whole of `fedjoule.plan`, with nothing cached, as the median of the turns.
- `plan --json`: the whole command, from its start to its last byte, on a million devices that it
  reads from a CSV file.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from pathlib import Path

import numpy as np

import fedjoule
import planner_noma
import planner_tdma
import reading
from planner_timing import planning_seconds

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

REPOSITORY = Path(__file__).parents[2]
CAPPED = partial(planner_noma.make_scenario, kind=planner_noma.EVERYTHING_UNEQUAL)
FLEETS: dict[str, Callable[[int], fedjoule.Scenario]] = {**planner_tdma.FLEETS, "capped": CAPPED}
# The policy, the fleet, its size, and the plans in one turn.
CASES = (
    ("joint-tdma", "cubic", 10, 41),
    ("joint-tdma", "cubic", 1_000, 21),
    ("joint-tdma", "cubic", 10_000, 11),
    ("joint-tdma", "cubic", 1_000_000, 1),
    ("joint-tdma", "measured", 100_000, 1),
    ("joint-noma", "capped", 14, 21),
    ("joint-noma", "capped", 100_000, 1),
    ("pipelined-tdma", "cubic", 1_000, 3),
    ("joint-fdma", "capped", 1_000, 3),
)
TURNS = 9
JSON_TURNS = 2


def answer_cases() -> None:
    make = cache(lambda fleet, count: FLEETS[fleet](count))
    joules = cache(lambda policy, *fleet: fedjoule.plan(make(*fleet), policy).energy_joules)
    for line in sys.stdin:
        policy, *fleet, repeats = json.loads(line)
        found = joules(policy, *fleet), planning_seconds(make(*fleet), policy, repeats)
        print(json.dumps(found), flush=True)


def compare_planners(card: Scorecard, releases: list[Path]) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    commands = ([folder / "python", __file__, "--answer"] for folder in releases)
    with (
        subprocess.Popen(next(commands), **pipes) as old,
        subprocess.Popen(next(commands), **pipes) as new,
    ):

        def ask(child: subprocess.Popen[str], case: object) -> list[float]:
            print(json.dumps(case), file=child.stdin)
            return json.loads(child.stdout.readline())

        for case in CASES:
            turns = np.array([[ask(old, case), ask(new, case)] for _ in range(TURNS)])
            joules, seconds = np.median(turns[:, 1] / turns[:, 0], axis=0)
            name = "{}, {}, {:,} devices".format(*case)
            card.at_most(f"{name}: difference in energy", abs(joules - 1), 1e-9)
            card.at_most(f"{name}: time over the first release's", seconds, 1.1, "x")


def command_seconds(command: list[object], output: Path) -> float:
    with output.open("w") as file, subprocess.Popen(list(map(str, command)), stdout=file) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command[0]} failed")
    return usage.ru_utime + usage.ru_stime


def first_devices(path: Path) -> list[object]:
    with path.open() as file:
        entries = file.read(10**6).partition('"devices": [')[2].split('{"id": ')
    return [json.loads('{"id": ' + entry.rstrip(", ")) for entry in islice(entries, 1, 1000)]


def compare_json(card: Scorecard, releases: list[Path], folder: Path) -> None:
    reading.write_file(fleet := folder / "fleet.csv", "plain numbers", 10**6)
    words = ["plan", reading.SCENARIO, "--devices", fleet, "--deadline", "1.5x", "--json"]
    outputs = folder / "then.json", folder / "now.json"
    runs = [
        ([each / "fedjoule", *words], path) for each, path in zip(releases, outputs, strict=True)
    ]
    then, now = np.min([[command_seconds(*run) for run in runs] for _ in range(JSON_TURNS)], axis=0)
    differing = sum(old != new for old, new in zip(*map(first_devices, outputs), strict=True))
    card.at_most("plan --json: of the first 999 devices, those that differ", differing, 0)
    card.note("plan --json, a million devices: the first release", then, "s")
    card.at_most(f"plan --json, a million devices: {now:.2f} s, over that", now / then, 1 / 3, "x")


def main() -> None:
    if sys.argv[1:] == ["--answer"]:
        answer_cases()
        return
    sys.path.append(str(REPOSITORY / "tests"))
    from support.first_release import install_first_release

    first = install_first_release(REPOSITORY / ".pytest_cache" / "d" / "first-release")
    card, releases = Scorecard(), [first, Path(sys.executable).parent]
    compare_planners(card, releases)
    with tempfile.TemporaryDirectory() as folder:
        compare_json(card, releases, Path(folder))
    card.finish()


if __name__ == "__main__":
    main()
