"""The closed loop on measured LTE fading. Usage: real_fading.py DRIVES.csv

The file has the columns drive and rsrp_dbm, with each drive's readings in order. Each trial gives
four devices 30 readings in a row from a random drive each, one for each round, with gain = RSRP -
15 dB. The scenario knows only each device's median gain. A round is 20 GFLOP at up to 3 GFLOP/s,
and 20 Mbit at up to 200 mW on 10 MHz with -97 dBm of noise. The deadlines are 1.3 and 2 times the
shortest run. Only those that flat out (`min-delay-tdma`) meets count. Energy is modelled.
"""

import csv
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fedjoule
from fedjoule._files import Trace

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

DEVICES, ROUNDS, SEEDS = 4, 30, range(100)
TARGETS = {"joint-tdma": 95, "balanced": 99}


def read_drives(path: str) -> list[np.ndarray]:
    drives = defaultdict(list)
    with Path(path).open(newline="") as file:
        for row in csv.DictReader(file):
            drives[row["drive"]].append(10 ** ((float(row["rsrp_dbm"]) - 15) / 10))
    return [np.array(gains) for gains in drives.values() if len(gains) >= ROUNDS]


def trials(drives: list[np.ndarray], seeds: range) -> Iterator[tuple[fedjoule.Scenario, Trace]]:
    for seed in seeds:
        random = np.random.default_rng(seed)
        chosen = [drives[index] for index in random.choice(len(drives), DEVICES, replace=False)]
        starts = [random.integers(len(drive) - ROUNDS + 1) for drive in chosen]
        gain = np.array([d[at : at + ROUNDS] for d, at in zip(chosen, starts, strict=True)]).T
        for deadline in ("1.3x", "2x"):
            scenario = fedjoule.Scenario.from_arrays(
                rounds=ROUNDS,
                local_steps=1,
                deadline=deadline,
                samples=1000,
                flops_per_sample="20 MFLOP",
                flops_per_cycle=2,
                max_frequency="1.5 GHz",
                capacitance=1e-27,
                update_size="20 Mbit",
                bandwidth="10 MHz",
                noise="-97 dBm",
                max_power="200 mW",
                gain=np.median(gain, axis=0),
            )
            yield scenario, Trace(gain, np.ones_like(gain))


def main(path: str) -> None:
    card, outcomes = Scorecard(), defaultdict(list)
    for scenario, trace in trials(read_drives(path), SEEDS):
        if (flat_out := fedjoule.simulate(scenario, "min-delay-tdma", trace=trace)).met_deadline:
            for policy in TARGETS:
                result = fedjoule.simulate(scenario, policy, trace=trace)
                share = result.energy_joules / flat_out.energy_joules
                outcomes[policy].append((result.met_deadline, result.short_of_devices, share))
    for policy, target in TARGETS.items():
        met, short, energy = np.mean(outcomes[policy], axis=0)
        count = len(outcomes[policy])
        card.at_least(f"{policy}: met, of {count} that flat out meets", 100 * met, target, "%")
        card.note(f"{policy}: runs that lost an update", 100 * short, "%")
        card.note(f"{policy}: energy over flat out's", energy, "x")
    card.finish()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
