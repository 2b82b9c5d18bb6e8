"""`fedjoule tune` against a full grid, on the demo's app, for a near fleet and a far one."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import fedjoule
from fedjoule._console import stderr
from fedjoule._files.scenario_writer import write_scenario
from fedjoule._units.options import seconds_of
from fedjoule_cli._commands.tune import DEFAULT_OVERHEAD
from fedjoule_cli._starter import write_starter
from fedjoule_cli._studies.tuning.costs import Costs
from fedjoule_cli._studies.tuning.trainer import AppTrainer
from fedjoule_cli._studies.tuning.trial import Order, Trial

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

FLEETS = {"near": ["20 m", "30 m", "40 m"], "far": ["400 m", "500 m", "600 m"]}
POLICY = "joint-tdma"
# The range that `tune` searches by default.
MAX_STEPS, MAX_ROUNDS = 32, 100
OVERHEAD_SECONDS = seconds_of(DEFAULT_OVERHEAD, "--overhead")


class Grid(NamedTuple):
    best: tuple[int, int]
    joules: float
    steps_trained: int
    rounds_trained: int


def command(*arguments: object) -> Any:
    words = [sys.executable, "-m", "fedjoule_cli", *map(str, arguments), "--json"]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return json.loads(done.stdout)


def judge_grid(curves: Mapping[int, Trial], costs: Costs, target: float) -> Grid:
    """The least that a full grid trains: each N once, until the target or the deadline."""
    points, trained = [], {}
    for steps, trial in curves.items():
        most, needed = costs.most_rounds(steps, MAX_ROUNDS), trial.first_round_at(target)
        trained[steps] = min(most, needed or most)
        if needed and needed <= most:
            points.append((needed, steps))
    best = min(points, key=lambda point: costs.joules(*point))
    steps_trained = sum(steps * rounds for steps, rounds in trained.items())
    return Grid(best, costs.joules(*best), steps_trained, sum(trained.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=0.91)
    parser.add_argument("--deadline", default="40 s")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    target, seed = options.target, options.seed
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    stderr.quiet = True
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        folder = Path(name)
        write_starter(folder)
        app, demo = folder / "app", fedjoule.load_scenario(folder / "scenario.toml")
        fleets = {
            fleet: demo.replace(distance=distances, deadline=options.deadline)
            for fleet, distances in FLEETS.items()
        }
        costs = {
            fleet: Costs(scenario, POLICY, OVERHEAD_SECONDS) for fleet, scenario in fleets.items()
        }

        # Learning does not depend on the distances, so both fleets' grids share these runs.
        def curve(steps: int) -> tuple[int, Trial]:
            rounds = max(1, *(each.most_rounds(steps, MAX_ROUNDS) for each in costs.values()))
            return steps, AppTrainer(app=app, scenario=demo)(Order(steps, rounds, seed, target))

        def tune(fleet: str) -> Any:
            write_scenario(fleets[fleet], scenario := folder / f"{fleet}.toml")
            return command("tune", app, "--scenario", scenario, "--target", target, "--seed", seed)

        def run_for_real(fleet: str, point: tuple[int, int]) -> Any:
            out = folder / f"{fleet}-{point[0]}-{point[1]}"
            write_scenario(costs[fleet].scenario(*point), scenario := out.with_suffix(".toml"))
            design = ["--emulate", "--baseline", POLICY, "--seed", seed, "--warm-up", 0]
            return command("experiment", app, "--scenario", scenario, "--out", out, *design)[
                "runs"
            ][0]

        curves = dict(pool.map(curve, range(1, MAX_STEPS + 1)))
        grids = {fleet: judge_grid(curves, costs[fleet], target) for fleet in fleets}
        tunings = dict(zip(fleets, pool.map(tune, fleets), strict=True))
        choices = {f: (t["best"]["rounds"], t["best"]["local_steps"]) for f, t in tunings.items()}
        # Where tune chose the grid's best, one run stands for both.
        wanted = {(f, point) for f in fleets for point in (choices[f], grids[f].best)}
        runs = dict(zip(wanted, pool.map(lambda each: run_for_real(*each), wanted), strict=True))

    card = Scorecard()
    for fleet, grid in grids.items():
        chosen, best, training = choices[fleet], tunings[fleet]["best"], tunings[fleet]["training"]
        run, grids_run = runs[fleet, chosen], runs[fleet, grid.best]
        print(f"{fleet} fleet: tune chose (M, N) = {chosen}, and the grid's best is {grid.best}")
        card.at_least("  accuracy in a real run", run["accuracy"], target)
        card.at_most(
            "  its time / the deadline", run["duration_seconds"] / run["deadline_seconds"], 1
        )
        card.at_most(
            "  energy / the grid's best, modelled", best["energy_joules"] / grid.joules, 1.1
        )
        card.at_most(
            "  local steps / the grid's", training["local_steps"] / grid.steps_trained, 1 / 3
        )
        ratio = run["energy_joules"] / grids_run["energy_joules"]
        card.at_most("  energy / the grid's best, emulated in real runs", ratio, 1.1)
        card.note("  rounds / the grid's", training["rounds"] / grid.rounds_trained)
        card.note("  runs, of the grid's 32", training["runs"])
        card.note("  the grid's best, modelled", grid.joules, "J")
        card.note("  the real run, emulated", run["energy_joules"], "J")
        (other,) = costs.keys() - {fleet}
        swapped = costs[fleet].joules(*grids[other].best)
        card.note(f"  energy with the {other} fleet's best / its own", swapped / grid.joules)
    card.finish()


if __name__ == "__main__":
    main()
