"""The law of a device's speed and power at each setting, with parameters that are yet to be fitted.

- A sample's time is a soft maximum of one term for each knob and one that no knob changes, since
  parts that overlap go at the pace of the slowest. Further terms add time that does not overlap.
- Power is a sum of two terms for each knob, which rise with it. One of them also grows with the
  speed, since a part that waits draws less.
- Hardware rounds what it is asked for, so each value of a knob may act as a slightly different one.
  Each may also have an error of its own, as a step in voltage or in memory timing brings about.

The logarithm of each term is linear in the parameters, whose prior is a standard normal. The
figures were tuned on BoFL's measurements of two Jetsons, Zeus's of a V100, and made-up devices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedjoule._types import Floats, Indices

# At 1 the parts take turns, and at a high one they overlap.
_SHARPNESS, _LOG_SHARPNESS_RANGE = 6.5, (0.0, 4.0)
# The spreads of logarithms: of the sharpness, of all times or powers at once, and of single terms.
_SHARPNESS_SPREAD, _LEVEL_SPREAD, _TIME_SPREAD, _POWER_SPREAD = 0.45, 0.5, 0.45, 0.5
# The spreads of the exponents, as shares of them.
_SLOWING_SPREAD, _STEEPNESS_SPREAD = 0.16, 0.24
# How far apart two values of a knob may be and still share an error, as a share of the highest.
_STEP_REACH, _ROUNDING_REACH = 0.33, 0.03
_MOST_SHAPES, _LEAST_SHAPE_SHARE = 12, 0.02
# The errors that are each setting's own, in time and in power.
_OWN_ERRORS = (0.003, 0.009)
# A power limit fades out at this multiple of what the device draws flat out.
_DEMAND = 1.05
# These add to them where no limit binds a GPU. It then waits for its host, whose pace is uneven.
_WAITING_ERRORS = (0.03, 0.015)


class _Part(NamedTuple):
    """What to expect of the part that a knob sets, before any reading. All are flat-out shares."""

    # Of a sample's time, were this part the only one. That goes as the knob to minus `slowing`.
    time: float
    slowing: float
    # Of the time in which the others wait for this part, and the spread of its logarithm.
    serial_time: float
    serial_spread: float
    # Of the power, whether the part works or waits, and while it works. Both go as the knob to
    # `steepness`, which is high where a voltage follows the clock.
    resting_power: float
    working_power: float
    steepness: float
    # The errors that go with a value of the knob: in the value itself, in time and in power.
    rounding: float = 0.0
    time_step: float = 0.0
    power_step: float = 0.0


_UNCHANGING = _Part(0.45, 0, 0.1, 0.65, 0.23, 0.39, 0)
_TRAINING_PROCESSOR = _Part(0.88, 1, 0.004, 0.65, 0.06, 0.29, 4, 0.02, 0.009, 0.007)
_FEEDING_PROCESSOR = _Part(0.22, 1, 0.004, 0.65, 0.05, 0.03, 3, 0, 0, 0.016)
_PARTS = {
    "gpu_frequency_hertz": _TRAINING_PROCESSOR,
    "memory_frequency_hertz": _Part(0.16, 2.3, 0.03, 1.7, 0.18, 0.08, 3.5, 0.02, 0.025, 0.011),
    "cores": _Part(0.4, 1, 0.03, 1.7, 0.04, 0.04, 1, 0, 0.02, 0.015),
    "power_limit_watts": _Part(0.17, 2.35, 0.13, 0.35, 0.95, 0.15, 0.77, 0.007, 0.013, 0.05),
}
# The first terms are the sharpness and the errors in time and in power. Each part then has four.
_SHARPNESS_TERM, _TIME_ERROR, _POWER_ERROR, _FIRST_PART = range(4)
_OVERLAPPED, _SERIAL, _RESTING, _WORKING = (slice(_FIRST_PART + n, None, 4) for n in range(4))


class _Sums(NamedTuple):
    """Each has a column for each setting."""

    logs: Floats
    # How far each overlapped term is above their soft maximum, and its say in that.
    leads: Floats
    paces: Floats
    # The shares of the time, with the overlapped terms as one, and those of the power.
    times: Floats
    powers: Floats


class Law:
    """`values` has a row for each setting, and a column for each of `knobs`.

    Its times and powers are near 1 at the highest setting, where the device draws `top_watts`.
    """

    def __init__(self, knobs: Sequence[str], values: Floats, top_watts: float) -> None:
        feeds = not {"gpu_frequency_hertz", "power_limit_watts"}.isdisjoint(knobs)
        cpu = _FEEDING_PROCESSOR if feeds else _TRAINING_PROCESSOR
        count, terms = len(values), np.eye(_FIRST_PART + 4 * (1 + len(knobs)))
        self.own_errors = np.array(_OWN_ERRORS)
        self._offsets = np.zeros((count, len(terms)))
        self._offsets[:, _SHARPNESS_TERM] = np.log(_SHARPNESS)
        # Each parameter has a size at each setting, and an effect on each term.
        self._blocks: list[tuple[Floats, Floats]] = []
        spreads = np.array([_SHARPNESS_SPREAD, _LEVEL_SPREAD, _LEVEL_SPREAD])
        self._add(np.ones((count, 1)) * spreads, terms[:_FIRST_PART])
        by_part = terms[_FIRST_PART:].reshape(-1, 4, len(terms))
        self._add_part(_UNCHANGING, by_part[0], np.ones(count), np.ones(count))
        for knob, column, own_terms in zip(knobs, values.T, by_part[1:], strict=True):
            part, acting = _PARTS.get(knob, cpu), column
            if knob == "power_limit_watts":
                acting = (column**-6 + (_DEMAND * top_watts) ** -6) ** (-1 / 6)
                # Near 1 if even the lowest limit changes nothing, and near 0 if it binds.
                unbound = (acting.min() / acting.max()) ** 8
                self.own_errors += unbound * np.array(_WAITING_ERRORS)
                part = part._replace(power_step=(1 - unbound) * part.power_step)
            self._add_part(part, own_terms, column / column.max(), acting / acting.max())
        self._sizes = np.hstack([sizes for sizes, _ in self._blocks])
        self._effects = np.vstack([effects for _, effects in self._blocks])
        self.parameter_count = len(self._effects)

    def at(self, rows: Indices | slice, parameters: Floats) -> Floats:
        """The logarithms of time and of power at each row."""
        return self._sums(rows, parameters).logs

    def slopes(self, rows: Indices, parameters: Floats) -> Floats:
        """Their derivatives, by row and parameter."""
        _, leads, paces, times, powers = self._sums(rows, parameters)
        by_time, by_power = by_terms = np.zeros((2, self._effects.shape[1], len(rows)))
        by_time[_OVERLAPPED], by_time[_SERIAL] = times[0] * paces, times[1:]
        by_time[_SHARPNESS_TERM], by_time[_TIME_ERROR] = times[0] * (paces * leads).sum(axis=0), 1
        resting, working = powers[: len(paces)], powers[len(paces) :]
        by_power[:] = -working.sum(axis=0) * by_time
        by_power[_RESTING], by_power[_WORKING], by_power[_POWER_ERROR] = resting, working, 1
        slopes: Floats = by_terms.transpose(0, 2, 1) @ self._effects.T
        slopes *= self._sizes[rows]
        return slopes

    def _sums(self, rows: Indices | slice, parameters: Floats) -> _Sums:
        terms = (self._effects.T * parameters) @ self._sizes[rows].T
        terms += self._offsets[rows].T
        sharpness = np.exp(np.clip(terms[_SHARPNESS_TERM], *_LOG_SHARPNESS_RANGE))
        slowest, paces = _log_sum(sharpness * terms[_OVERLAPPED])
        slowest /= sharpness
        time, times = _log_sum(np.vstack([slowest, terms[_SERIAL]]))
        time += terms[_TIME_ERROR]
        power, powers = _log_sum(np.vstack([terms[_RESTING], terms[_WORKING] - time]))
        logs = np.array([time, power + terms[_POWER_ERROR]])
        return _Sums(logs, terms[_OVERLAPPED] - slowest, paces, times, powers)

    def _add_part(self, part: _Part, terms: Floats, shares: Floats, acting: Floats) -> None:
        logs = np.log(acting)[:, None]
        weights = [part.time, part.serial_time, part.resting_power, part.working_power]
        exponents = np.array([-part.slowing, -1, part.steepness, part.steepness])
        self._offsets += (np.log(weights) + exponents * logs) @ terms
        spreads = [_TIME_SPREAD, part.serial_spread, _POWER_SPREAD, _POWER_SPREAD]
        self._add(np.ones_like(logs) * spreads, terms)
        self._add(
            logs * exponents * [_SLOWING_SPREAD, 0, _STEEPNESS_SPREAD, _STEEPNESS_SPREAD], terms
        )
        self._add(part.rounding * _shapes(shares, _ROUNDING_REACH), exponents @ terms)
        steps, errors = _shapes(shares, _STEP_REACH), np.eye(terms.shape[1])
        self._add(part.time_step * steps, errors[_TIME_ERROR])
        self._add(part.power_step * steps, errors[_POWER_ERROR])

    def _add(self, sizes: Floats, effects: Floats) -> None:
        matters = np.flatnonzero(sizes.any(axis=0))
        effects = np.broadcast_to(effects, (sizes.shape[1], effects.shape[-1]))
        self._blocks.append((sizes[:, matters], effects[matters]))


def _shapes(shares: Floats, reach: float) -> Floats:
    """The main shapes of an error of size 1 that nearby values of a knob have in common."""
    values, rows = np.unique(shares, return_inverse=True)
    variances, shapes = np.linalg.eigh(np.exp(-np.abs(values[:, None] - values) / reach))
    # Each machine's LAPACK picks its own signs.
    shapes *= np.copysign(np.sqrt(np.abs(variances)), shapes[-1])
    kept = np.flatnonzero(variances > _LEAST_SHAPE_SHARE * variances[-1])[-_MOST_SHAPES:]
    return shapes[:, kept][rows]


def _log_sum(logs: Floats) -> tuple[Floats, Floats]:
    """The logarithm of the sum of each column, and each entry's share of that sum."""
    most = logs.max(axis=0)
    parts = np.exp(logs - most)
    total = parts.sum(axis=0)
    return most + np.log(total), parts / total
