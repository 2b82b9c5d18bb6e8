"""Total energy to an accuracy on the reference lab of lab.py, with real training.

Usage: energy_to_accuracy.py [PART ...], of: target, hard, plateau, options, cnn, lora.

A gain is the baseline's mean energy over the arm's. The baseline is `governor`, stopped at the same
target, with the better of 1 and 3 epochs in that setting. Its devices train as soon as they have
the model and upload as soon as they are done. The seed decides the split, the first weights and the
batches. Energy is modelled, and counts downloads, coding, each round's overhead, and the idle power
of devices that sit out. `cnn` needs PyTorch, and `lora` the extra `benchmarks` too.
"""

import statistics
import sys
from dataclasses import replace
from importlib import import_module
from itertools import product
from pathlib import Path

import lab
from lab import BASELINES, UNCHANGED, WITH_BATCHES, Arm, Setting

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

SEEDS = range(5)
SETTINGS = [Setting(split, link, 0.89) for split, link in product(("even", "skewed"), lab.LINKS)]
APPS = {"app unchanged": UNCHANGED, "with batches": WITH_BATCHES}
PLATEAU_EPOCHS = 39


def name_of(setting: Setting) -> str:
    return f"{setting.split}, {setting.link}"


def gains(card: Scorecard, label: str, settings: list[Setting], arm: Arm, seeds: range) -> float:
    found = [lab.gain(setting, arm, seeds) for setting in settings]
    for setting, gain in zip(settings, found, strict=True):
        rounds = statistics.fmean(lab.run(setting, arm, seed).rounds_completed for seed in seeds)
        card.note(f"{label}: {name_of(setting)}, in {rounds:.1f} rounds", gain, "x")
    return statistics.geometric_mean(found) if all(found) else 0.0


def note_baselines(card: Scorecard, label: str, settings: list[Setting], seeds: range) -> None:
    for setting, arm in product(settings, BASELINES):
        joules = lab.joules_to_target(setting, arm, seeds)
        card.note(f"{label}: {name_of(setting)}, {arm.local_steps} epochs", joules / 1000, "kJ")


def target(card: Scorecard) -> None:
    note_baselines(card, "flat out", SETTINGS, SEEDS)
    for (label, arm), least in zip(APPS.items(), (2.2, 3), strict=True):
        card.at_least(
            f"{label}: geometric mean", gains(card, label, SETTINGS, arm, SEEDS), least, "x"
        )
        runs = [lab.run(setting, arm, seed) for setting in SETTINGS for seed in SEEDS]
        for way, least in (("upload", 20), ("download", 8)):
            plain, sent = (
                sum(getattr(r, f"{kind}{way}_bytes") for r in runs) for kind in ("plain_", "")
            )
            card.at_least(f"{label}: fewer bytes in {way}s", plain / sent, least, "x")


def hard(card: Scorecard) -> None:
    """The slow boards alone hold five of the digits; and equal boards, with little to win."""
    for (label, arm), link in product(APPS.items(), lab.LINKS):
        gain = lab.gain(Setting("halves", link, 0.87), arm, SEEDS)
        card.at_least(f"{label}: halves, {link}", gain, 1.5, "x")
    for (label, arm), split in product(APPS.items(), ("even", "skewed")):
        share = 1 / lab.gain(Setting(split, "fast", 0.89, boards=(lab.PI,) * 8), arm, SEEDS)
        card.at_most(f"{label}: eight Pis, {split}, fast, over flat out", share, 1.03, "x")


def plateau(card: Scorecard) -> None:
    """Each run has the work of 39 epochs, and a target that it cannot reach."""

    def accuracy(setting: Setting, arm: Arm) -> float:
        setting = replace(setting, rounds=PLATEAU_EPOCHS // arm.local_steps)
        runs = [lab.run(setting, arm, seed).rounds[-5:] for seed in SEEDS]
        return 100 * statistics.fmean(each.accuracy for rounds in runs for each in rounds)

    for split in ("even", "skewed", "halves"):
        best = max(accuracy(Setting(split, "fast", None), arm) for arm in BASELINES)
        card.note(f"flat out: {split}, accuracy", best, "%")
        for (label, arm), link in product(APPS.items(), lab.LINKS):
            points = best - accuracy(Setting(split, link, 1.0), arm)
            card.at_most(f"{label}: {split}, {link}, points below flat out", points, 1)


def options(card: Scorecard) -> None:
    """What the gain owes to letting the fast boards start alone."""
    for label, arm in APPS.items():
        label, arm = f"{label}, no fast_first", replace(arm, options=(("fast_first", False),))
        card.note(f"{label}: geometric mean", gains(card, label, SETTINGS, arm, SEEDS), "x")


def with_torch(card: Scorecard, name: str, accuracy: float, prepare: str | None = None) -> None:
    sys.path.append(str(lab.APP))
    # Forked processes cannot share PyTorch's threads.
    import_module("torch").set_num_threads(1)
    module = import_module(f"lab_{name}")
    model = module.Model()
    changes = {
        "target": accuracy,
        "model": module.__name__,
        "model_bits": 8 * model.arrays().count_bytes(),
        "prepare": prepare and getattr(module, prepare),
    }
    settings = [replace(setting, **changes) for setting in SETTINGS if setting.split == "skewed"]
    note_baselines(card, f"{name}, flat out", settings, SEEDS)
    for label, arm in APPS.items():
        label = f"{name}, {label}"
        card.note(f"{label}: geometric mean", gains(card, label, settings, arm, SEEDS), "x")


PARTS = {
    "target": target,
    "hard": hard,
    "plateau": plateau,
    "options": options,
    "cnn": lambda card: with_torch(card, "cnn", 0.9),
    "lora": lambda card: with_torch(card, "lora", 0.75, "frozen_features"),
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= PARTS.keys():
        sys.exit(__doc__)
    scorecard = Scorecard()
    for part in sys.argv[1:] or PARTS:
        PARTS[part](scorecard)
    scorecard.finish()
