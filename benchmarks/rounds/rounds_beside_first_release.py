"""The time of a round today, over that of the first release, taken in turns in one run.

    python benchmarks/rounds/rounds_beside_first_release.py [--only CASE] [--turns N]

Each release has its own `serve`, `run` and agents. The cases are those of transport.py and
scale.py, and a figure is the least of each release's medians, since a busy host only adds time.
The CPU time of all those processes is shown too, because a busy host changes that far less.
"""

import argparse
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil

from scale import APP, TODAY, WEIGHTS, Cluster, Release, crowded_cluster, wait_for

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.first_release import COMMIT, install_first_release
from support.scorecard import Scorecard
from transport import FEW, IDS, LARGE_WEIGHTS, MANY, round_seconds, write_unlimited_scenario

CROWD = 1000
WARM_UP_ROUNDS = 2


class Round(NamedTuple):
    seconds: float
    # By the name of a process, with its children.
    cpu_seconds: dict[str, float]

    @property
    def total_cpu_seconds(self) -> float:
        return sum(self.cpu_seconds.values())


def cpu_seconds_so_far(families: dict[str, list[psutil.Process]]) -> dict[str, float]:
    return {name: sum(sum(p.cpu_times()[:2]) for p in its) for name, its in families.items()}


def time_rounds(cluster: Cluster, devices: int, weights: int, rounds: int) -> Round:
    run = cluster.start_run(
        *("--policy", "min-delay-tdma", "--wait", "300 s"),
        config={"devices": devices, "weights": weights},
    )

    def await_round(round: int) -> int:
        """Returns how many have ended, which may be more."""
        while (ended := len(re.findall(r"round \d+/", run.log))) < round:
            assert run.poll() is None, run.log
            time.sleep(0.02)
        return ended

    await_round(1)
    heads = {"serve": [cluster.orchestrator], "run": [run], "agents": cluster.agents.values()}
    parents = {name: [psutil.Process(each.pid) for each in its] for name, its in heads.items()}
    families = {
        name: [member for parent in its for member in (parent, *parent.children())]
        for name, its in parents.items()
    }
    first, before = await_round(WARM_UP_ROUNDS), cpu_seconds_so_far(families)
    last, after = await_round(rounds - 1), cpu_seconds_so_far(families)
    result = run.result(timeout=400)
    assert [len(round["devices"]) for round in result["rounds"]] == [devices] * rounds, run.log
    cpu_seconds = {name: (after[name] - before[name]) / (last - first) for name in after}
    return Round(statistics.median(round_seconds(run.log)), cpu_seconds)


def round_of(release: Release, devices: int, weights: int, rounds: int) -> Round:
    with tempfile.TemporaryDirectory() as scratch:
        scenario = write_unlimited_scenario(Path(scratch, "s.toml"), devices, rounds)
        with Cluster(scratch, scenario, APP) as cluster:
            cluster.commands = release.commands
            return time_rounds(cluster.start(IDS[:devices]), devices, weights, rounds)


def crowded_round_of(release: Release, devices: int, weights: int, rounds: int) -> Round:
    with crowded_cluster(devices, rounds, False, release, weights) as cluster:
        wait_for(lambda: cluster.orchestrator.log.count(" connected\n") >= devices, 300, "agents")
        return time_rounds(cluster, devices, weights, rounds)


CASES: dict[str, tuple[str, float, Callable[[Release], Round]]] = {
    "large": (f"50 MB model, {FEW} agents", 0.6, lambda r: round_of(r, FEW, LARGE_WEIGHTS, 10)),
    "crowd": (f"empty, {CROWD:,} agents", 0.6, lambda r: crowded_round_of(r, CROWD, 1, 8)),
    "empty": (f"empty, {MANY} agents", 1.1, lambda r: round_of(r, MANY, 1, 100)),
    "few": (f"100 kB model, {FEW} agents", 1.1, lambda r: round_of(r, FEW, WEIGHTS, 100)),
    "fleet": ("100 kB model, 100 agents", 1.1, lambda r: crowded_round_of(r, 100, WEIGHTS, 20)),
    "throng": (
        f"100 kB model, {CROWD:,} agents",
        1.1,
        lambda r: crowded_round_of(r, CROWD, WEIGHTS, 8),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=CASES)
    parser.add_argument("--turns", type=int, default=3)
    options, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        first = Release(install_first_release(Path(scratch)), Path(scratch, "crowd.py"))
        show = ["git", "-C", APP, "show", f"{COMMIT}:benchmarks/crowd.py"]
        first.crowd.write_bytes(subprocess.check_output(show))
        for name, target, timed in [CASES[options.only]] if options.only else CASES.values():
            turns = [(timed(first), timed(TODAY)) for _ in range(options.turns)]
            releases = list(zip(*turns, strict=True))
            then, now = (min(turn.seconds for turn in its) for its in releases)
            card.note(f"round, {name}: the first release", then, "s")
            card.note("  today", now, "s")
            card.at_most("  today over the first release", now / then, target, "x")
            ratios = sorted(new.seconds / old.seconds for old, new in turns)
            card.note(f"  turn by turn, from {ratios[0]:.2f} to", ratios[-1], "x")
            old, new = (min(its, key=lambda turn: turn.total_cpu_seconds) for its in releases)
            for label, turn in (("the first release", old), ("today", new)):
                parts = ", ".join(f"{name} {s:.2g}" for name, s in turn.cpu_seconds.items())
                card.note(f"  CPU time, {label} ({parts})", turn.total_cpu_seconds, "s")
            ratio = new.total_cpu_seconds / old.total_cpu_seconds
            card.note("  CPU time, today over the first release", ratio, "x")
    card.finish()


if __name__ == "__main__":
    main()
