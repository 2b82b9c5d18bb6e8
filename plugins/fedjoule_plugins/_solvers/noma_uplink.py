"""The cheapest transmit powers that carry every update in a given common upload time."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedjoule._model import Scenario, blocks, dot, nats_per_hertz, received_snr, rising_order
from fedjoule._types import Floats
from fedjoule_plugins._solvers.noma_groups import Candidates, find_entries


class Upload(NamedTuple):
    """What the amplifiers draw in a round, and what one more second of upload would save.

    The line through `joules` with slope `-saving_watts` is the dual function at the multipliers
    of greedy's groups, so it lies under the true cost at every upload time.
    """

    joules: float
    saving_watts: float


class Uplink:
    """A fleet's links, ranked from the dearest received signal to the cheapest."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        devices = scenario.devices
        yield_per_watt = devices.gain * devices.amplifier_efficiency
        self._rows = rising_order(yield_per_watt)
        # Each column is fetched in rank order just after it is written, while it is in the cache.
        watts_per_snr = (scenario.channel.noise_watts / yield_per_watt).take(self._rows)
        nats = nats_per_hertz(scenario, devices.update_bits).take(self._rows)
        self._set_ranks(watts_per_snr, nats)

    def sample(self, step: int) -> "Uplink":
        """A likeness for costs only: each `step`th rank stands for its neighbours."""
        ranks, likeness = slice(step // 2, None, step), copy(self)
        nats, cap = self._nats[ranks], self._cap[ranks]
        likeness._set_ranks(
            self._watts_per_snr[ranks].copy(),
            nats * (self._nats_so_far[-1] / nats.sum()),
        )
        likeness._cap = cap * (self._cap.sum() / cap.sum())
        return likeness

    def _set_ranks(self, watts_per_snr: Floats, nats: Floats) -> None:
        self._watts_per_snr, self._nats = watts_per_snr, nats
        self._candidates: Candidates | None = None
        self._nats_so_far = self._nats.cumsum()
        # The multiplier of each group: how much dearer its last rank is than the next.
        self._group_watts = np.empty(len(nats))
        np.subtract(watts_per_snr[:-1], watts_per_snr[1:], out=self._group_watts[:-1])
        self._group_watts[-1] = watts_per_snr[-1]

    def cost_without_caps(self, seconds: float) -> Upload:
        watts = tangent_watts = 0.0
        for rows in blocks(len(self._nats)):
            rate = self._nats_so_far[rows] / seconds
            signal = np.expm1(rate)
            watts += dot(self._group_watts[rows], signal)
            tangent_watts += self._tangent_watts(rate, signal, rows)
        return Upload(seconds * watts, max(tangent_watts - watts, 0.0))

    def snr_without_caps(self, seconds: float) -> Floats:
        """Each rank's received signal when the cheapest is decoded first."""
        return _signal_steps(self._nats, np.expm1(self._nats_so_far / seconds), seconds)

    def cost_and_snr(self, seconds: float) -> tuple[Upload, Floats]:
        """The exact optimum, for any time from the shortest upload on."""
        entries = find_entries(self._nats, self._by_cap_per_nat(), seconds)
        count = len(entries)
        held = self._cap * (entries < np.arange(count))
        entering_nats = np.bincount(entries, self._nats, count).astype(np.float64, copy=False)
        rate = entering_nats.cumsum() / seconds
        signal = np.expm1(rate)
        # Each rank supplies what its group gains, less what the capped newcomers bring.
        snr = _signal_steps(entering_nats, signal, seconds)
        snr -= np.bincount(entries, held, count)
        snr += held
        watts, tangent_watts = dot(self._watts_per_snr, snr), self._tangent_watts(rate, signal)
        return Upload(seconds * watts, max(tangent_watts - watts, 0.0)), snr

    def power_watts(self, snr: Floats) -> Floats:
        """The transmit powers, in the fleet's order, for received signals in rank order."""
        power = np.empty(len(snr))
        for rows in blocks(len(snr)):
            power[self._rows[rows]] = snr[rows] * self._watts_per_snr[rows]
        power *= self._scenario.devices.amplifier_efficiency
        return power

    @cached_property
    def _cap(self) -> Floats:
        """Each rank's signal at full power."""
        return received_snr(self._scenario, self._scenario.devices.max_power_watts).take(self._rows)

    def _tangent_watts(self, rate: Floats, signal: Floats, rows: slice = slice(None)) -> float:
        """Minus the derivative of the power in the logarithm of the upload time."""
        return dot(self._group_watts[rows], rate * (signal + 1))

    def _by_cap_per_nat(self) -> Candidates:
        if self._candidates is None:
            ranks = rising_order(self._cap / self._nats)
            nats, cap = self._nats.take(ranks), self._cap.take(ranks)
            self._candidates = Candidates(ranks, nats, cap, cap / nats)
        return self._candidates


def _signal_steps(nats: Floats, signal_so_far: Floats, seconds: float) -> Floats:
    """The differences of `signal_so_far`, as products, which keep a small step's precision."""
    steps: Floats = np.expm1(nats / seconds)
    steps[1:] *= signal_so_far[:-1] + 1
    return steps
