"""Read BoFL's and Zeus's measurements as tables of settings, and replay them with noise."""

import csv
import json
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedjoule import Setting
from fedjoule_agent._learning.search import Trial

NOISE = 0.03
# Zeus gives no CPU clock, and a setting needs one.
_NOMINAL_HERTZ = 1e9


class Table(NamedTuple):
    name: str
    truth: dict[Setting, Trial]

    @property
    def top_speed(self) -> float:
        return max(trial.samples_per_second for trial in self.truth.values())

    @property
    def least_watts(self) -> float:
        return min(trial.power_watts for trial in self.truth.values())

    def read(self, setting: Setting, random: np.random.Generator) -> Trial:
        """Speed and power each get their own noise."""
        speed, watts = self.truth[setting][1:] * (1 + NOISE * random.standard_normal(2))
        return Trial(setting, float(speed), float(watts))


def read_bofl(folder: Path, boards: Sequence[str] = ("AGX", "TX2")) -> list[Table]:
    """A key is "CPU kHz,GPU Hz,memory Hz", and a value a minibatch's seconds and joules."""
    tables = []
    for board in boards:
        for model in ("CIFAR10", "ImageNet", "IMDB"):
            truth = {}
            entries = json.loads((folder / board / f"{model}.json").read_text())
            for key, (seconds, joules) in entries.items():
                kilohertz, gpu_hertz, memory_hertz = map(float, key.split(","))
                setting = Setting(1e3 * kilohertz, gpu_hertz, memory_hertz)
                truth[setting] = Trial(setting, 1 / seconds, joules / seconds)
            tables.append(Table(f"{board} {model}", truth))
    return tables


def read_zeus(path: Path) -> list[Table]:
    """One table for each network, batch size and optimizer. A sample here is an epoch."""
    truths: dict[str, dict[Setting, Trial]] = defaultdict(dict)
    with path.open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            setting = Setting(_NOMINAL_HERTZ, power_limit_watts=float(row["power_limit"]))
            trial = Trial(setting, 1 / float(row["time_per_epoch"]), float(row["average_power"]))
            truths[f"{row['network']} {row['batch_size']} {row['optimizer']}"][setting] = trial
    return [Table(name, truth) for name, truth in truths.items()]


def joules_per_sample(corners: Sequence[Trial], speed: float, idle_watts: float = 0.0) -> float:
    """The energy of the first corner that is fast enough, mixed with the one before it.

    Infinite where none is fast enough.
    """
    if corners[0].samples_per_second >= speed:
        return (corners[0].power_watts - idle_watts) / corners[0].samples_per_second
    for slow, fast in pairwise(corners):
        if fast.samples_per_second >= speed:
            speeds, powers = zip(slow[1:], fast[1:], strict=True)
            watts = float(np.interp(speed, speeds, powers))
            return (watts - idle_watts) / speed
    return float("inf")
