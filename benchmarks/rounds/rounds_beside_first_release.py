"""The time of a round today, over that of the first release, taken in turns in one run.

    python benchmarks/rounds/rounds_beside_first_release.py [--only large|crowd|empty] [--turns N]

Each release has its own `serve`, `run` and agents. The cases are those of transport.py and
scale.py, and a figure is the least of each release's medians, since a busy host only adds time.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from scale import APP, TODAY, Cluster, Release, measure

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.first_release import COMMIT, install_first_release
from support.scorecard import Scorecard
from transport import FEW, IDS, LARGE_WEIGHTS, MANY, round_seconds, write_unlimited_scenario


def round_of(release: Release, devices: int, weights: int, rounds: int) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        scenario = write_unlimited_scenario(Path(scratch, "s.toml"), devices, rounds)
        with Cluster(scratch, scenario, APP) as cluster:
            cluster.commands = release.commands
            run = cluster.start(IDS[:devices]).start_run(
                *("--policy", "min-delay-tdma", "--wait", "300 s"),
                config={"devices": devices, "weights": weights},
            )
            run.result(timeout=400)
            return statistics.median(round_seconds(run.log))


CASES: dict[str, tuple[str, float, Callable[[Release], float]]] = {
    "large": (f"50 MB model, {FEW} agents", 0.6, lambda r: round_of(r, FEW, LARGE_WEIGHTS, 8)),
    "crowd": ("empty, 1,000 agents", 0.6, lambda r: measure(1000, 8, False, r, 1).round_seconds),
    "empty": (f"empty, {MANY} agents", 1.1, lambda r: round_of(r, MANY, 1, 100)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=CASES)
    parser.add_argument("--turns", type=int, default=2)
    options, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        first = Release(install_first_release(Path(scratch)), Path(scratch, "crowd.py"))
        show = ["git", "-C", APP, "show", f"{COMMIT}:benchmarks/rounds/crowd.py"]
        first.crowd.write_bytes(subprocess.check_output(show))
        for name, target, seconds_of in [CASES[options.only]] if options.only else CASES.values():
            turns = [(seconds_of(first), seconds_of(TODAY)) for _ in range(options.turns)]
            then, now = map(min, zip(*turns, strict=True))
            card.note(f"round, {name}: the first release", then, "s")
            card.note("  today", now, "s")
            card.at_most("  today over the first release", now / then, target, "x")
    card.finish()


if __name__ == "__main__":
    main()
