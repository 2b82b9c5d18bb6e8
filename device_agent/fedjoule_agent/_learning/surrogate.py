"""Predict speed and power at every setting from noisy readings at a few, and say how surely.

Each prediction is a physical law with uncertain weights, plus a Gaussian process for what the law
misses. All of it is in logarithms, with each knob as a share of its highest value.

- A sample's time is a soft maximum of one term for each knob, which grows as that knob is turned
  down, and one that no knob changes. The slowest part sets the pace.
- Power is a sum of two terms for each knob, which rise with it. One of them also grows with the
  speed, since a part that waits draws less.

The priors are round figures from BoFL's measurements of an AGX Xavier, and Zeus's of a V100.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedjoule._types import Floats, Indices

# The error to expect of one reading, as a share of it.
READING_ERROR = 0.03
# With the spread of its logarithm. At 1 the parts take turns, and at a high one they overlap.
_SHARPNESS, _PLAIN_SUM = (4.0, 0.4), (1.0, 0.0)
# Of the logarithms of the shares in a `_Part`.
_TIME_SPREAD, _POWER_SPREAD = 0.6, 0.5
# The law's error has three parts. A reach is how far apart knobs may be and still share one.
# The first is smooth in all knobs. The second goes with one knob's value, as a step in voltage or
# in memory timing does. The third is each setting's own, in time and in power.
_SMOOTH_ERROR, _SMOOTH_REACH = 0.012, 0.45
_STEP_ERROR, _STEP_REACH = 0.028, 0.1
_OWN_ERRORS = (0.004, 0.015)
# A knob with more values than this has smaller steps.
_COARSE_VALUES = 6
# What matters is the front, so a reading counts for less with each e-fold that it is slower.
_FAR_ERROR = 0.03
_LEVEL_SPREAD = 1.0
_MOST_ITERATIONS = 12
_LONGEST_STEP = 1.0
_CONVERGED = 0.05
_MOST_EXPONENT = 300.0
_LEAST_VARIANCE = 1e-8


class _Part(NamedTuple):
    """What to expect of the part that a knob sets, before any reading. All are flat-out shares."""

    # Of a sample's time, were this part the only one. That goes as the knob to minus `slowing`.
    time: float
    slowing: float
    # Of the power, whether the part works or waits, and while it works. Both go as the knob to
    # `steepness`, which is high where a voltage follows the clock.
    resting_power: float
    working_power: float
    steepness: float


_UNCHANGING = _Part(0.8, 0, 0.18, 0.33, 0)
_TRAINING_PROCESSOR = _Part(0.9, 1, 0.07, 0.24, 4)
_FEEDING_PROCESSOR = _Part(0.2, 1.4, 0.045, 0.03, 3)
_PARTS = {
    "gpu_frequency_hertz": _TRAINING_PROCESSOR,
    "memory_frequency_hertz": _Part(0.3, 1.8, 0.07, 0.05, 1),
    "cores": _Part(0.4, 1, 0.04, 0.04, 1),
    "power_limit_watts": _Part(0.35, 1.4, 0.8, 0.4, 1),
}


class _Law(NamedTuple):
    """level + log(Σ exp(sharpness · (weight + term))) / sharpness.

    Its parameters are the level, the sharpness's logarithm, and the weights.
    """

    terms: Floats
    prior: Floats
    prior_variance: Floats

    def at(self, rows: Indices | slice, parameters: Floats) -> tuple[Floats, Floats]:
        """The values, and their derivatives by each parameter."""
        sharpness, weighted = np.exp(parameters[1]), self.terms[rows] + parameters[2:]
        parts = np.exp(np.clip(sharpness * weighted, -_MOST_EXPONENT, _MOST_EXPONENT))
        total = parts @ np.ones(parts.shape[1])
        slopes = np.ones((len(parts), len(parameters)))
        slopes[:, 2:] = parts / total[:, None]
        values = np.log(total) / sharpness
        slopes[:, 1] = np.einsum("ij,ij->i", slopes[:, 2:], weighted) - values
        return parameters[0] + values, slopes


class Belief:
    """What is believed of a logarithm at each setting: its `mean`, and its `spread` about that.

    It is the Gaussian process whose kernel is the law, linear about its fit, plus the law's error.
    `shared` is that error's covariance between each setting and each reading.
    """

    def __init__(
        self, law: _Law, rows: Indices, readings: Floats, noise: Floats, shared: Floats
    ) -> None:
        covariance = shared[rows] + np.diag(noise)
        prior, parameters = _fit(law, rows, readings, covariance)
        values, slopes = law.at(slice(None), parameters)
        values += slopes @ (prior - parameters)
        scaled = slopes * law.prior_variance
        self._rows, self._with_readings = rows, shared + scaled @ slopes[rows].T
        self._gains = self._with_readings @ np.linalg.inv(
            self._with_readings[rows] + np.diag(noise)
        )
        self.mean: Floats = values + self._gains @ (readings - values[rows])
        variance = np.einsum("ij,ij->i", scaled, slopes) + shared[rows[0], 0]
        variance -= np.einsum("ij,ij->i", self._gains, self._with_readings)
        self.spread: Floats = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))

    def variance_beside(self, rows: Indices, tried_row: int) -> Floats:
        """The variance of the difference between each of `rows` and a setting that was read."""
        reading = int((self._rows == tried_row).argmax())
        covariance = self._with_readings[rows, reading]
        covariance -= self._gains[rows] @ self._with_readings[tried_row]
        variance: Floats = self.spread[rows] ** 2 + self.spread[tried_row] ** 2 - 2 * covariance
        return np.maximum(variance, _LEAST_VARIANCE)


class Surrogate:
    """`shares` has a row for each setting, and a column for each of `knobs`."""

    def __init__(self, knobs: Sequence[str], shares: Floats) -> None:
        feeds = not {"gpu_frequency_hertz", "power_limit_watts"}.isdisjoint(knobs)
        cpu = _FEEDING_PROCESSOR if feeds else _TRAINING_PROCESSOR
        self._parts = np.array([_UNCHANGING, *(_PARTS.get(knob, cpu) for knob in knobs)]).T
        self._knobs = np.log(shares)
        # Near zero while a part keeps up with ease, so that all such settings are neighbours.
        time, slowing = self._parts[:2, 1:]
        self._strain = np.log1p((time * shares**-slowing) ** 3)
        counts = np.array([len(np.unique(column)) for column in shares.T])
        self._step_variances = _STEP_ERROR**2 * np.minimum(_COARSE_VALUES / counts, 1) ** 2
        self._shared_errors: dict[int, Floats] = {}

    def predict(self, rows: Indices, speeds: Floats, watts: Floats) -> tuple[Belief, Belief]:
        """Beliefs about the seconds that a sample takes, and about the power.

        Reading i was taken at `rows[i]`, and a setting may have been read more than once.
        """
        knobs = np.hstack([np.zeros((len(self._knobs), 1)), self._knobs])
        time, slowing, resting, working, steepness = self._parts
        shared = np.array([self._shared_error(row) for row in rows.tolist()]).T
        own = np.arange(len(knobs))[:, None] == rows
        noise = READING_ERROR**2 + (_FAR_ERROR * np.log(speeds.max() / speeds)) ** 2

        law = _law(-slowing * knobs, _SHARPNESS, np.log(time), _TIME_SPREAD)
        seconds = Belief(law, rows, -np.log(speeds), noise, shared + _OWN_ERRORS[0] ** 2 * own)

        speed = (seconds.mean.min() - seconds.mean)[:, None]
        terms = np.hstack([steepness * knobs, steepness * knobs + speed])
        law = _law(terms, _PLAIN_SUM, np.log([*resting, *working]), _POWER_SPREAD)
        return seconds, Belief(
            law,
            rows,
            np.log(watts),
            noise,
            shared + _OWN_ERRORS[1] ** 2 * own,
        )

    def _shared_error(self, row: int) -> Floats:
        """The covariance of the law's error at this setting with that at every other."""
        if row not in self._shared_errors:
            apart = np.abs(self._knobs - self._knobs[row])
            distance = (((self._strain - self._strain[row]) / _SMOOTH_REACH) ** 2).sum(axis=1)
            shared = _SMOOTH_ERROR**2 * np.exp(-0.5 * distance)
            shared += np.exp(-apart / _STEP_REACH) @ self._step_variances
            self._shared_errors[row] = shared
        return self._shared_errors[row]


def _law(terms: Floats, sharpness: tuple[float, float], weights: Floats, spread: float) -> _Law:
    spreads = np.array([_LEVEL_SPREAD, sharpness[1], *np.full(len(weights), spread)])
    return _Law(terms, np.array([0.0, np.log(sharpness[0]), *weights]), spreads**2)


def _fit(law: _Law, rows: Indices, readings: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The prior, levelled at the first reading, and the most probable parameters (Gauss-Newton)."""
    prior, variance = law.prior.copy(), law.prior_variance
    prior[0] = readings[0] - law.at(rows[:1], prior)[0][0]
    parameters = prior
    for iteration in range(_MOST_ITERATIONS):
        values, slopes = law.at(rows, parameters)
        departure = readings - values - slopes @ (prior - parameters)
        pull = np.linalg.solve(covariance + (slopes * variance) @ slopes.T, departure)
        step = prior + variance * (pull @ slopes) - parameters
        if (length := np.abs(step).max()) < _CONVERGED:
            break
        # Ever shorter steps, since full ones can swing between two bottlenecks.
        parameters = parameters + step * min(1.0, _LONGEST_STEP / length) / (1 + iteration / 6)
    return prior, parameters
