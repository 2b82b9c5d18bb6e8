"""Forecast each link's gain over the rounds to go, and the time that bad luck would cost.

Shadowing is taken to be log-normal, and to decay towards a link's usual gain.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from fedjoule._fleet.devices import Fleet, names_no_cell, sharing
from fedjoule._model.radio import link_rate_bps
from fedjoule._model.scenario import Scenario, shortest_tdma_run_seconds
from fedjoule._types import Floats

# The share of a departure from the usual gain that is left a round later, unless readings show
# clearly less. A few rounds understate it, hence the allowance.
_MOST_PERSISTENCE = 0.8
_PERSISTENCE_ALLOWANCE = 0.25
# The gain in a device's specs counts for this many readings.
_SPEC_READINGS = 8
_LEAST_WEIGHT = 0.05
_STEPS_KEPT = 16
# A link that has moved by less than this, about 0.05 dB, twice running is still, not fading.
_STILL_STEP = 0.012
# How many standard deviations of shadowing the run should survive.
_BAD_LUCK = 3.15
_ENDING_ROUNDS = 4
# On a weak link the loss has a long tail, and covering all of it would cost more than it is worth.
_MOST_RESERVE_ROUNDS = 1.5
# Over all the rounds to go: the standard deviations to allow for, and the shares of the time to
# spare that they must come to before any of it, and all of it, is held back.
_LONG_BAD_LUCK = 2.0
_RISKY_SHARES = 0.6, 1.0
# Likewise for the usual step between two readings. Gentler links give warning of a fade.
_ROUGH_DECIBELS = 3.0, 4.0
# A fleet counts as having made this many steps of zero. Its first steps are few, and start from the
# specs, so they overstate how far a gentle link moves in a round.
_CALM_STEPS = 8
# Gauss-Hermite quadrature over a standard normal.
_NODES, _WEIGHTS = np.array([-math.sqrt(3), 0, math.sqrt(3)]), np.array([1, 4, 1]) / 6


class GainTrack:
    """One link's readings. Steps and departures are natural logarithms of gain ratios."""

    __slots__ = ("_departure", "_readings", "_steps", "latest", "step_variance", "variance")

    def __init__(self, spec_gain: float) -> None:
        self.latest = spec_gain
        # The mean squares of recent steps, and of departures.
        self.step_variance = self.variance = 0.0
        self._departure = 0.0
        self._readings = _SPEC_READINGS
        self._steps: deque[float] = deque(maxlen=_STEPS_KEPT)

    def see(self, gain: float) -> None:
        step = math.log(gain / self.latest)
        is_still = bool(self._steps) and max(abs(step), abs(self._steps[-1])) < _STILL_STEP
        departure = self._departure + step
        self.latest = gain
        self._readings += 1
        if is_still:
            self._departure = 0.0
            self._steps.clear()
        else:
            weight = max(1 / self._readings, _LEAST_WEIGHT)
            self._departure = (1 - weight) * departure
        self._steps.append(step)
        self.variance += (departure * departure - self.variance) / len(self._steps)
        self.step_variance = sum(step * step for step in self._steps) / len(self._steps)

    @property
    def steps_seen(self) -> int:
        return self._readings - _SPEC_READINGS

    def departure(self, gain: float) -> float:
        """How far this gain, which may be newer than the latest reading, is from the usual."""
        if self.step_variance < _STILL_STEP**2:
            return 0.0
        return self._departure + math.log(gain / self.latest)


class Outlook:
    """`devices` have their latest gains, and the other columns are their tracks'."""

    def __init__(
        self,
        devices: Fleet,
        departure: Floats,
        step_variance: Floats,
        variance: Floats,
        steps_seen: Floats,
    ) -> None:
        self._devices = devices
        self._departure = departure
        seen = 1 - step_variance.sum() / (2 * variance.sum()) if variance.any() else 1.0
        self._persistence = float(np.clip(seen + _PERSISTENCE_ALLOWANCE, 0, _MOST_PERSISTENCE))
        certainty = 1 - _CALM_STEPS / (steps_seen.sum() + _CALM_STEPS)
        usual_variance = step_variance.sum() / max(len(devices) - devices.is_wired.sum(), 1)
        self._step_decibels = 10 / math.log(10) * math.sqrt(certainty * usual_variance)
        # A few readings of one link say little, so the fleet's count for more.
        step_variance = 0.25 * step_variance + 0.75 * usual_variance
        self._variance = step_variance / (2 * (1 - self._persistence))

    def expected_devices(self, rounds: int) -> Fleet:
        """The devices, with the gains to expect on average over this many rounds."""
        return replace(self._devices, gain=self._mean_gain(0, rounds))

    def reserve_seconds(self, scenario: Scenario) -> float:
        """What to hold back from `scenario`, so that going flat out can still outrun a fade.

        A fade does most harm in the last rounds, with few after it to win the time back. As they
        come nearer their gains become clearer, and what is no longer needed is spent.
        """
        if not self._variance.any():
            return 0.0
        rounds, period = scenario.rounds, scenario.period_seconds
        spare = max(period - shortest_tdma_run_seconds(scenario) / rounds, 0.0)
        lacking = max(
            self._loss_seconds(scenario, rounds - last, last) - (last - 1) * spare
            for last in range(1, min(_ENDING_ROUNDS, rounds) + 1)
        )
        ending = min(max(lacking, 0.0), _MOST_RESERVE_ROUNDS * period)
        return max(ending, self._long_fade_seconds(scenario, rounds * spare))

    def _long_fade_seconds(self, scenario: Scenario, spare_seconds: float) -> float:
        """Where fades could take most of the time to spare, none of it is spent early.

        Nothing wins back time that went on slow clocks before a fade that lasts to the end.
        """
        rounds, devices, channel = scenario.rounds, scenario.devices, scenario.links
        roughness = _ramp(self._step_decibels, *_ROUGH_DECIBELS)
        if rounds <= _ENDING_ROUNDS or not (spare_seconds and roughness):
            return 0.0
        fades = np.exp(_NODES[:, None] * np.sqrt(self._variance))
        seconds = devices.update_bits / link_rate_bps(
            devices, devices.max_power_watts * fades, channel.bandwidth_hertz, channel.noise_watts
        )
        mean = _WEIGHTS @ seconds
        variance = _by_cell(devices, _WEIGHTS @ (seconds - mean) ** 2)
        alike_rounds = min((1 + self._persistence) / (1 - self._persistence), rounds)
        drift = rounds * _by_cell(devices, mean - scenario.min_upload_seconds)
        loss = drift + _LONG_BAD_LUCK * np.sqrt(variance * rounds * alike_rounds)
        risk = float(loss.max()) / spare_seconds
        return spare_seconds * roughness * _ramp(risk, *_RISKY_SHARES)

    def _mean_gain(self, after: int, rounds: int) -> Floats:
        """Over `rounds` rounds that begin `after` rounds from now."""
        left = self._persistence ** (after + 1) * (1 - self._persistence**rounds)
        left /= rounds * (1 - self._persistence)
        gain: Floats = self._devices.gain * np.exp((left - 1) * self._departure)
        return gain

    def _loss_seconds(self, scenario: Scenario, after: int, rounds: int) -> float:
        """How much longer these rounds' uploads take at full power, with bad luck."""
        ahead = after + np.arange(1, rounds + 1)
        covariance = self._persistence ** np.abs(ahead - ahead[:, None])
        covariance -= self._persistence ** (ahead + ahead[:, None])
        devices, channel = scenario.devices, scenario.links
        # Bad luck in any one cell will do, so it takes a deeper fade to be as unlikely.
        bad_luck = math.sqrt(_BAD_LUCK**2 + 2 * math.log(max(len(scenario.cells), 1)))
        fade = np.exp(-bad_luck * np.sqrt(self._variance * covariance.mean()))
        # A weaker gain slows an upload just as a lower power does.
        power = devices.max_power_watts * self._mean_gain(after, rounds) / devices.gain
        likely, unlucky = devices.update_bits / link_rate_bps(
            devices, np.stack([power, power * fade]), channel.bandwidth_hertz, channel.noise_watts
        )
        # Links fade independently, so their losses add as standard deviations do.
        drift = _by_cell(devices, likely - scenario.min_upload_seconds)
        return rounds * float((drift + np.sqrt(_by_cell(devices, (unlucky - likely) ** 2))).max())


def _by_cell(devices: Fleet, column: Floats) -> Floats:
    """Its sum in each cell. Cells upload side by side, so a round loses what the worst one does."""
    return column.sum(keepdims=True) if names_no_cell(devices) else sharing(devices).sum(column)


def _ramp(value: float, none: float, full: float) -> float:
    return min(max((value - none) / (full - none), 0.0), 1.0)
