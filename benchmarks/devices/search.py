"""How near a few noisy trials come to the best plan over all of a device's settings.

    python benchmarks/devices/search.py --bofl BOFL --zeus summary_power_v100.csv [--seeds 100]

BOFL is a clone of github.com/hongpeng-guo/BoFL. The CSV file is from
github.com/ml-energy/zeus, under examples/research_reproducibility/zeus_nsdi23/trace.

Each trial reads the table's speed and power, each with 3% of noise. The plan takes the corners of
the front that the search reports, and mixes the two that meet the deadline at their true speeds,
as the closed loop does. Its true energy is set against the best mix of any of the table's settings.
A seed passes if it is within 5% at all of 1.2, 1.5 and 3 times the shortest time. Energy is all
that the meter saw during training. Every figure is modelled from the tables.

Where a GPU never comes near its lowest limit, no limit binds, and only chance decides which one was
best. If such a table misses the target, two oracles show what any method could do, on average over
where chance puts the best limits. One has 5 trials without noise. The other has the noise, but
knows the table's figures, though not which limit has which, and reads every limit once.
"""

import argparse
import math
import sys
from collections.abc import Callable
from itertools import permutations
from pathlib import Path

import numpy as np

from fedjoule._types import Bools, Floats
from fedjoule_agent._learning.search import Search, Trial, front
from published_tables import NOISE, Table, joules_per_sample, read_bofl, read_zeus

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

DEADLINES = (1.2, 1.5, 3.0)
WITHIN = 1.05
GPU_TRIALS, ORACLE_SEEDS = 5, 500
Method = Callable[[Table, int, np.random.Generator], list[Trial]]


def searched(table: Table, trials: int, random: np.random.Generator) -> list[Trial]:
    # A calibration measures the idle power first. No table gives it, so a Jetson's least stands in.
    search = Search(list(table.truth), table.least_watts if len(table.truth) > 100 else None)
    for _ in range(trials):
        search.record(table.read(search.suggest(), random))
    return search.table()


def at_random(table: Table, trials: int, random: np.random.Generator) -> list[Trial]:
    """The highest setting, and others drawn by lot."""
    *others, highest = sorted(table.truth, key=lambda setting: [v or 0 for v in setting])
    drawn = random.choice(len(others), trials - 1, replace=False)
    return [table.read(setting, random) for setting in (highest, *(others[i] for i in drawn))]


def excess(table: Table, method: Method, trials: int, seeds: int, stream: int) -> Floats:
    """The plan's energy over the best, by seed and deadline."""
    best, speeds = front(list(table.truth.values())), [table.top_speed / d for d in DEADLINES]
    ratios = []
    for seed in range(seeds):
        found = method(table, trials, np.random.default_rng([stream, seed]))
        corners = [table.truth[corner.setting] for corner in front(found)]
        ratios.append([joules_per_sample(corners, v) / joules_per_sample(best, v) for v in speeds])
    return np.array(ratios)


def passing(ratios: Floats) -> float:
    return float((ratios <= WITHIN).all(axis=1).mean())


def no_limit_binds(table: Table) -> bool:
    lowest_watts = min(setting.power_limit_watts for setting in table.truth)
    return max(trial.power_watts for trial in table.truth.values()) < 0.6 * lowest_watts


def good_limits(table: Table) -> Bools:
    """Those that pass alone. Where no limit binds, each is fast enough for every deadline."""
    joules = np.array([watts / speed for _, speed, watts in table.truth.values()])
    return joules <= WITHIN * joules.min()


def without_noise(table: Table) -> float:
    """It fails only if its trials and then one guess all miss the good limits."""
    is_good = good_limits(table)
    looks, count, bad = GPU_TRIALS + 1, len(is_good), int((~is_good).sum())
    return 1 - math.comb(bad, looks) / math.comb(count, looks)


def knowing_the_figures(table: Table) -> float:
    """It picks the limit that is most likely to be good, by Bayes' rule over all orders."""
    truth, is_good = np.array([trial[1:] for trial in table.truth.values()]), good_limits(table)
    orders, random = np.array(list(permutations(range(len(truth))))), np.random.default_rng(0)
    limits, are_good, passed = np.arange(len(truth)), is_good[orders].astype(float), 0
    for _ in range(ORACLE_SEEDS):
        readings = truth * (1 + NOISE * random.standard_normal(truth.shape))
        misfit = (((readings[:, None] / truth - 1) / NOISE) ** 2).sum(axis=2)
        passed += is_good[(np.exp(-misfit[limits, orders].sum(axis=1) / 2) @ are_good).argmax()]
    return passed / ORACLE_SEEDS


def jetsons(card: Scorecard, tables: list[Table], seeds: int) -> None:
    for stream, table in enumerate(tables):
        ratios = excess(table, searched, 30, seeds, stream)
        card.at_least(f"{table.name}, 30 trials: seeds that pass", passing(ratios), 0.9)
        for deadline, column in zip(DEADLINES, ratios.T, strict=True):
            card.note(f"  at {deadline:g}x: mean energy over the best", column.mean())
        by_lot = passing(excess(table, at_random, 30, seeds, stream))
        card.note("  seeds that pass with 30 trials at random", by_lot)


def gpus(card: Scorecard, tables: list[Table], seeds: int) -> None:
    ratios = [
        excess(table, searched, GPU_TRIALS, seeds, stream) for stream, table in enumerate(tables)
    ]
    name = f"V100, 5 trials, {len(tables)} tables"
    card.at_least(f"{name}: seeds that pass", passing(np.vstack(ratios)), 0.9)
    card.note("  mean energy over the best", np.mean(ratios))
    by_lot = [
        excess(table, at_random, GPU_TRIALS, seeds, stream) for stream, table in enumerate(tables)
    ]
    card.note("  seeds that pass with 5 trials at random", passing(np.vstack(by_lot)))
    card.note("  tables on which 90% of seeds pass", sum(passing(each) >= 0.9 for each in ratios))
    for table, each in zip(tables, ratios, strict=True):
        if passing(each) < 0.9:
            card.note(f"    {table.name}: seeds that pass", passing(each))
            if no_limit_binds(table):
                card.note("      an oracle with 5 trials and no noise", without_noise(table))
                card.note("      an oracle with 7 noisy trials", knowing_the_figures(table))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--bofl", type=Path, help="the folder that holds AGX/ and TX2/")
    parser.add_argument("--zeus", type=Path, help="a CSV file of power limits")
    parser.add_argument("--seeds", type=int, default=100)
    arguments, card = parser.parse_args(), Scorecard()
    if not (arguments.bofl or arguments.zeus):
        parser.error("give --bofl, --zeus or both")
    try:
        bofl = read_bofl(arguments.bofl) if arguments.bofl else []
        zeus = read_zeus(arguments.zeus) if arguments.zeus else []
    except (OSError, KeyError, ValueError) as error:
        parser.exit(2, f"cannot read the tables: {error!r}\n")
    jetsons(card, bofl, arguments.seeds)
    if zeus:
        gpus(card, zeus, arguments.seeds)
    card.finish()


if __name__ == "__main__":
    main()
