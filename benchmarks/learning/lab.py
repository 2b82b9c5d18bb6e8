"""The reference lab: its scenario, its data, and one run of real training on the virtual clock.

Four Raspberry Pi 4s and four Jetson Nanos have the presets' powers, and take 259.5 s and 56.3 s an
epoch. They share one link, each way in turn, on which a plain model takes 0.04 of a Pi's epoch
(fast) or 0.2 (slow). Coding takes what a model of 26 MB would at 30 MB/s, each way, and 2 s of
aggregation and evaluation follow each round. Every device has 500 of the 4,000 training digits,
and 1,000 are held out.
"""

import logging
import multiprocessing
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fedjoule import RunResult, Scenario, simulate
from fedjoule_cli._starter.app.digits import data
from fedjoule_cli._studies.trials.job import Job
from fedjoule_cli._studies.trials.process import train

APP = Path(__file__).with_name("lab_app")
PI, JETSON = "raspberry-pi-4", "jetson-nano"
EPOCH_SECONDS = {PI: 259.5, JETSON: 56.3}
LINKS = {"fast": 0.04, "slow": 0.2}
OVERHEAD_SECONDS = 2.0
_CODING_SECONDS = 26 / 30
_FOLDER = TemporaryDirectory(prefix="fedjoule-lab-")


@dataclass(frozen=True)
class Setting:
    """`split` is "even", "skewed" by label with Dirichlet(0.3), or in "halves" by board."""

    split: str
    link: str
    target: float | None
    model: str = "lab_network"
    model_bits: float = 3.257e6
    boards: tuple[str, ...] = (PI,) * 4 + (JETSON,) * 4
    rounds: int = 200
    prepare: Callable[[Any], Any] | None = None
    # How many times faster everything is.
    time_scale: float = 1.0

    def scenario(self) -> Scenario:
        time_scale = self.time_scale
        rate_bps = time_scale * self.model_bits / (LINKS[self.link] * EPOCH_SECONDS[PI])
        scenario = Scenario.from_arrays(
            board=list(self.boards),
            samples=500,
            samples_per_second=[time_scale * 500 / EPOCH_SECONDS[b] for b in self.boards],
            rounds=self.rounds,
            local_steps=1,
            deadline="2x",
            objective="total",
            update_size=self.model_bits,
            coding_rate=time_scale * self.model_bits / _CODING_SECONDS,
            bandwidth="20 MHz",
            noise="-94 dBm",
            gain="-70 dB",
            max_rate=rate_bps,
            download_rate=rate_bps,
        )
        return replace(scenario, target_accuracy=self.target)


@dataclass(frozen=True)
class Arm:
    policy: str
    local_steps: int = 1
    batches: bool = False
    options: tuple[tuple[str, Any], ...] = ()

    def scenario(self, setting: Setting) -> Scenario:
        policies = {self.policy: dict(self.options)}
        return setting.scenario().replace(local_steps=self.local_steps, policies=policies)


BASELINES = (Arm("governor"), Arm("governor", local_steps=3))
UNCHANGED, WITH_BATCHES = Arm("balanced"), Arm("balanced", batches=True)


@cache
def run(setting: Setting, arm: Arm, seed: int) -> RunResult:
    """As `experiment --train` runs it, but forked, which saves the imports."""
    if arm in BASELINES and setting.link != "fast":
        # What flat out learns does not depend on the link, so only the clock is run again.
        trained = run(replace(setting, link="fast"), arm, seed)
        scenario = arm.scenario(replace(setting, rounds=trained.rounds_completed))
        timed = simulate(scenario, arm.policy, overhead_seconds=OVERHEAD_SECONDS)
        return replace(timed, ended=trained.ended)
    job = Job(
        app=app_folder(arm.batches),
        scenario=arm.scenario(setting),
        options={"policy": arm.policy, "seed": seed, "run_config": run_config(setting, seed)},
        overhead_seconds=OVERHEAD_SECONDS / setting.time_scale,
    )
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return RunResult.from_dict(pool.apply(train, (job.to_dict(), dict))["result"])


def joules_to_target(setting: Setting, arm: Arm, seeds: range) -> float:
    """The mean over the seeds. It is infinite if a run misses the target."""
    results = [run(setting, arm, seed) for seed in seeds]
    return float(np.mean([r.energy_joules if r.ended == "target" else np.inf for r in results]))


def gain(setting: Setting, arm: Arm, seeds: range) -> float:
    """How many times less energy than flat out, with the better of 1 and 3 epochs."""
    baseline = min(joules_to_target(setting, each, seeds) for each in BASELINES)
    return baseline / joules_to_target(setting, arm, seeds)


@cache
def app_folder(batches: bool) -> Path:
    folder = Path(shutil.copytree(APP, Path(_FOLDER.name, f"app-{batches}")))
    if batches:
        client = folder / "lab_client.py"
        text = client.read_text().replace("in loader:", "in fedjoule.batches(loader):")
        client.write_text(text.replace("import numpy", "import fedjoule\nimport numpy"))
    return folder


def run_config(setting: Setting, seed: int) -> dict[str, str]:
    folder = Path(_FOLDER.name, f"{setting.model}-{setting.split}-{seed}")
    if not folder.exists():
        folder.mkdir()
        inputs, labels = _digits(setting.prepare)
        parts = _split(setting.split, labels[data.HELD_OUT_SAMPLES :], np.random.default_rng(seed))
        rows = {str(n): part + data.HELD_OUT_SAMPLES for n, part in enumerate(parts)}
        for name, own in (rows | {"test": np.arange(data.HELD_OUT_SAMPLES)}).items():
            np.save(folder / f"x-{name}.npy", inputs[own])
            np.save(folder / f"y-{name}.npy", labels[own])
    return {"model": setting.model, "data": str(folder)}


@cache
def _digits(prepare: Callable[[Any], Any] | None) -> tuple[Any, Any]:
    parts = [data.held_out(), *(data.partition(index, 4) for index in range(4))]
    inputs = [prepare(part.images) if prepare else part.images for part in parts]
    return np.concatenate(inputs), np.concatenate([part.labels for part in parts])


def _split(kind: str, labels: Any, random: np.random.Generator) -> list[Any]:
    order = random.permutation(len(labels))
    if kind == "even":
        return np.split(order, 8)
    if kind == "halves":
        is_low = labels[order] < 5
        return [*np.array_split(order[is_low], 4), *np.array_split(order[~is_low], 4)]
    # Each device draws by its own mix of labels, from what is left, so all have as many digits.
    pools = [list(order[labels[order] == label]) for label in range(10)]
    mixes, parts = random.dirichlet([0.3] * 10, 8) + 1e-9, np.empty(len(labels), dtype=int)
    for turn in range(len(labels)):
        mix = mixes[turn % 8] * [bool(pool) for pool in pools]
        parts[turn] = pools[random.choice(10, p=mix / mix.sum())].pop()
    return list(parts.reshape(-1, 8).T)
