"""The five energy figures: their scenario, what each varies, and its records."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import fedjoule
from fedjoule._planning import Record
from fedjoule_cli._plots.curves import Axis

# Rounds and local steps that reach 85% accuracy in the paper.
SCHEDULES = ((50, 8), (30, 15), (20, 25))

STATED: dict[str, Any] = {
    "rounds": 20,
    "local_steps": 25,
    "deadline": "166 s",
    # The paper prints GFLOP and Gbit, with which no deadline of its own can be met.
    "flops_per_sample": "6 MFLOP",
    "update_size": "4.9 Mbit",
    "bandwidth": "2 MHz",
    "noise": "-100 dBm",
    "reference_gain": "-30 dB",
    "path_loss_exponent": 3,
    "distance": [100, 150, 200],
    "samples": 1000,
}
# The paper leaves these out. docs/reference/paper.md says what each is fitted to.
FITTED: dict[str, Any] = {
    "flops_per_cycle": 16,
    "max_frequency": "2 GHz",
    "max_power": "2 mW",
    "capacitance": 3e-31,
}

_DESIGNS = ("joint", "comm-only", "comp-only", "min-delay")
_ALL_EIGHT = tuple(f"{design}-{access}" for design in _DESIGNS for access in ("noma", "tdma"))
_SPACING_METRES = 45


class EnergySweep(NamedTuple):
    """One figure. `changes` gives the scenario keys that differ at a value of its axis."""

    name: str
    title: str
    axis: Axis
    values: Sequence[float]
    changes: Callable[[float], dict[str, Any]]
    compares_schedules: bool = False


SWEEPS = (
    EnergySweep(
        "distance",
        "Energy against distance, T = 166 s",
        Axis("mean_distance_metres", "Mean distance to the server (m)"),
        range(46, 151, 2),
        lambda mean: {"distance": [mean - _SPACING_METRES, mean, mean + _SPACING_METRES]},
        compares_schedules=True,
    ),
    EnergySweep(
        "flops_per_cycle",
        "Energy against FLOPs per cycle, T = 850 s",
        Axis("flops_per_cycle", "FLOPs per CPU cycle, C"),
        range(2, 17),
        lambda flops: {"flops_per_cycle": flops, "deadline": 850},
        compares_schedules=True,
    ),
    EnergySweep(
        "max_frequency",
        "Energy against the highest CPU frequency, T = 431 s",
        Axis("max_frequency_hertz", "Highest CPU frequency (GHz)", 1e9),
        [step * 1e7 for step in (*range(50, 70, 2), *range(70, 201, 5))],
        lambda hertz: {"max_frequency": hertz, "deadline": 431},
    ),
    EnergySweep(
        "max_power",
        "Energy against the highest transmit power, T = 271 s",
        Axis("max_power_watts", "Highest transmit power (mW)", 1e-3),
        [step / 1e5 for step in (*range(10, 100, 5), *range(100, 501, 20))],
        lambda watts: {"max_power": watts, "deadline": 271},
    ),
    EnergySweep(
        "deadline",
        "Energy against the deadline",
        Axis("deadline_seconds", "Deadline, T (s)"),
        sorted({124, 125, 149, 166, 271, 431, *range(130, 501, 10)}),
        lambda seconds: {"deadline": seconds},
    ),
)


def sweep_records(sweep: EnergySweep) -> Iterator[Record]:
    """The records of `fedjoule.compare` at each point, with the name of their curve."""
    base = fedjoule.Scenario.from_arrays(**STATED, **FITTED)
    schedules = SCHEDULES if sweep.compares_schedules else [(base.rounds, base.local_steps)]
    policies = _ALL_EIGHT[:2] if sweep.compares_schedules else _ALL_EIGHT
    for rounds, steps in schedules:
        suffix = f", M = {rounds}, N = {steps}" if sweep.compares_schedules else ""
        for value in sweep.values:
            scenario = base.replace(rounds=rounds, local_steps=steps, **sweep.changes(value))
            for record in fedjoule.compare(scenario, policies):
                if record["status"] == "failed":
                    raise fedjoule.PolicyError(record["message"])
                yield {
                    "series": record["policy"] + suffix,
                    sweep.axis.field: value,
                    "rounds": rounds,
                    "local_steps": steps,
                    **record,
                }
