"""What really happens to gains and work in a simulated run. The controller never sees this."""

import math
from collections.abc import Iterator
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from fedjoule._errors import InputError
from fedjoule._files.trace import Trace
from fedjoule._model.scenario import Scenario
from fedjoule._types import Floats

_MOST_FADING_DB = 30
_MOST_JITTER = 2


class Conditions(NamedTuple):
    """One round's truth, in fleet order. `slowdown` multiplies each device's work."""

    gain: Floats
    slowdown: Floats


def conditions(
    scenario: Scenario,
    trace: Trace | None = None,
    *,
    fading_db: float = 0.0,
    correlation: float = 0.8,
    jitter: float = 0.0,
    seed: int = 0,
) -> Iterator[Conditions]:
    """Each round in turn: the trace or the specs, times log-normal shadowing and jitter."""
    require_between("fading_db", fading_db, _MOST_FADING_DB)
    require_between("correlation", correlation, 1)
    require_between("jitter", jitter, _MOST_JITTER)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; give a whole number of 0 or more")
    count = len(scenario.devices)
    if trace is not None and (len(trace.gain) < scenario.rounds or trace.gain.shape[1] != count):
        raise InputError(
            f"the trace has {len(trace.gain)} rounds of {trace.gain.shape[1]} devices; "
            f"the scenario needs {scenario.rounds} of {count}"
        )
    random = np.random.default_rng(seed)
    shadow = random.standard_normal(count)
    # This makes the jitter's mean 1 and its standard deviation `jitter`.
    log_spread = math.sqrt(math.log1p(jitter * jitter))
    for index in range(scenario.rounds):
        gain = scenario.devices.gain
        slowdown = np.exp(log_spread * random.standard_normal(count) - log_spread**2 / 2)
        if trace is not None:
            gain = np.where(scenario.devices.is_wired, gain, trace.gain[index])
            slowdown *= trace.slowdown[index]
        yield Conditions(gain * 10 ** (fading_db * shadow / 10), slowdown)
        shadow = correlation * shadow + math.sqrt(1 - correlation**2) * random.standard_normal(
            count
        )


def losses(devices: int, dropout: float, seed: int, round: int) -> Iterator[Floats]:
    """For each attempt at a round: the share of its training after which each device is lost."""
    while not dropout:
        yield np.ones(devices)
    random = np.random.default_rng([seed, round])
    while True:
        yield random.random(devices) / dropout


def require_between(name: str, value: float, most: float) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and 0 <= value <= most):
        wanted = f"from 0 to {most:g}" if math.isfinite(most) else "of 0 or more"
        raise InputError(f"{name} is {value!r}; give a number {wanted}")
