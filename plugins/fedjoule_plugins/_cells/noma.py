"""Exact NOMA rounds in every cell at once."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from fedjoule import Scenario
from fedjoule._model import has_power_floor, nats_per_hertz, sending_watts, sharing
from fedjoule._types import Bools, Floats, Indices
from fedjoule_plugins._cells.noma_search import Search, Splits, Uploads
from fedjoule_plugins._cells.noma_uplinks import Limits, Senders, Uplinks
from fedjoule_plugins._cells.outcome import Outcome
from fedjoule_plugins._cells.training import CellTraining
from fedjoule_plugins._solvers import noma
from fedjoule_plugins._solvers.noma_floors import MOST_EXACT_DEVICES

# A search ends this close to its lower bound. Trials that heed limits cost more, and round more.
_GAP_WITHOUT_LIMITS = 1e-12
_GAP_WITH_LIMITS = 1e-10
# After this many searches, a cell finds its groups anew in every trial.
_MOST_GUESSES = 6
# Taken off the lower bound, for the rounding in sums over a cell.
_ROUNDING = 1e-11


class NomaCells:
    """A cell's cost heeds its limits on power only once the best plan without them breaks one.

    Finding the groups that caps bind is dear. So a search heeds only those that are known, and
    the true ones are found where it ends. They prove its result, or join the next search.
    """

    def __init__(self, scenario: Scenario, shortest_seconds: Floats, *, fixed_cpu: bool) -> None:
        """`shortest_seconds` are those of each cell's upload."""
        self._scenario, self._fixed_cpu, devices = scenario, fixed_cpu, scenario.devices
        self._cells = cells = sharing(devices).segments
        self._training = CellTraining(scenario, fixed_cpu=fixed_cpu)
        self._shortest_seconds = shortest_seconds
        self._signal_per_watt = per_watt = devices.gain / scenario.links.noise_watts
        senders = Senders(
            1 / (per_watt * devices.amplifier_efficiency),
            nats_per_hertz(scenario, devices.update_bits),
            per_watt * devices.max_power_watts,
            per_watt * devices.min_power_watts,
        )
        self._uplinks = [Uplinks(table, senders, shortest_seconds) for table in cells.tables]
        self._ranked_signals = {each: np.empty(each.table.places.shape) for each in self._uplinks}
        self._circuit_watts = cells.sum(devices.circuit_power_watts)
        self._floor_watts = np.zeros(cells.count)
        if has_power_floor(devices):
            self._floor_watts = cells.sum(devices.min_power_watts / devices.amplifier_efficiency)
        self._limits = np.full(cells.count, Limits.NONE)
        self._last: Splits | None = None

    def solve(self, seconds: Floats) -> Outcome:
        cells, devices = self._cells, self._scenario.devices
        search = Search(self._training, seconds, self._shortest_seconds)
        splits = self._last or Splits(seconds / 2, *np.full((2, cells.count), np.nan))
        # A cell that had time to spare keeps its split for as long as that fits.
        needed_seconds = splits.upload_seconds + self._training.seconds_at(np.zeros(cells.count))
        is_open: Bools = ~((splits.price_watts == 0) & (needed_seconds <= seconds))
        # A cell's first search with caps only finds where to look for its groups.
        is_new = np.zeros_like(is_open)
        for attempt in count():
            is_guess = self._limits == Limits.KNOWN_GROUPS
            gap = np.where(self._limits == Limits.NONE, _GAP_WITHOUT_LIMITS, _GAP_WITH_LIMITS)
            # The other half is for what the known groups leave out.
            gap[is_guess] /= 2
            with np.errstate(all="ignore"):
                splits = search.minimise(self._evaluate, splits, is_open, gap, is_guess & is_new)
            power = self._power_watts(splits.upload_seconds, is_open)
            if (is_unproved := is_open & is_guess).any():
                joules = self._joules(search, splits.upload_seconds, power)
                is_unproved &= ~(joules - splits.bound_joules <= _GAP_WITH_LIMITS * joules)
            is_high = cells.max(power - devices.max_power_watts) > 0
            is_low = np.zeros_like(is_high)
            if self._floor_watts.any():
                is_low = (cells.min(power - devices.min_power_watts) < 0) & (self._floor_watts > 0)
            is_small = cells.sizes <= MOST_EXACT_DEVICES
            needed = np.select(
                [is_low & is_small & ~is_unproved, is_unproved & (attempt >= _MOST_GUESSES)],
                [Limits.FLOORS, Limits.CAPS],
                is_high * Limits.KNOWN_GROUPS,
            )
            is_new = needed > self._limits
            is_open, self._limits = is_unproved | is_new, np.maximum(needed, self._limits)
            if not is_open.any():
                break
        self._last, upload_seconds = splits, splits.upload_seconds.copy()
        np.clip(power, devices.min_power_watts, devices.max_power_watts, out=power)
        if (is_left_over := is_low & ~is_small).any():
            self._search_with_floors(is_left_over, seconds, upload_seconds, power)
        decisions = {
            "compute_seconds": cells.spread(search.training_seconds(upload_seconds)),
            "power_watts": power,
            "upload_seconds": cells.spread(upload_seconds),
        }
        return Outcome(
            float(self._joules(search, upload_seconds, power).sum()),
            float(splits.bound_joules.sum()) * (1 - _ROUNDING),
            splits.price_watts,
            decisions,
        )

    def _joules(self, search: Search, upload_seconds: Floats, power_watts: Floats) -> Floats:
        watts = self._cells.sum(sending_watts(self._scenario.devices, power_watts))
        trained = search.training_seconds(upload_seconds)
        return watts * upload_seconds + self._training.joules(trained)

    def _parts(self, is_wanted: Bools) -> Iterator[tuple[Uplinks, Limits, Indices | slice]]:
        """The rows of each table that are wanted, by the limits that they heed."""
        in_use = np.bincount(self._limits[is_wanted]).nonzero()[0].tolist()
        for number in in_use:
            limits, is_alike = Limits(number), is_wanted & (self._limits == number)
            for uplinks in self._uplinks:
                if (is_part := is_alike[uplinks.table.segments]).any():
                    yield uplinks, limits, slice(None) if is_part.all() else np.flatnonzero(is_part)

    def _evaluate(self, seconds: Floats, is_wanted: Bools) -> Uploads:
        watts, tangent_watts = np.zeros((2, len(seconds)))
        for uplinks, limits, rows in self._parts(is_wanted):
            cells = uplinks.table.segments[rows]
            watts[cells], tangent_watts[cells] = uplinks.cost(limits, rows, seconds[cells])
        floor_watts = self._floor_watts * (self._limits == Limits.FLOORS.value)
        return Uploads(
            seconds,
            (watts + self._circuit_watts) * seconds,
            np.maximum(tangent_watts - watts + floor_watts, 0.0),
            self._circuit_watts + floor_watts,
        )

    def _power_watts(self, seconds: Floats, is_changed: Bools) -> Floats:
        ranked = self._ranked_signals
        for uplinks, limits, rows in self._parts(is_changed):
            cells = uplinks.table.segments[rows]
            ranked[uplinks][rows] = uplinks.signals(limits, rows, seconds[cells])[0]
        signals = np.empty(len(self._signal_per_watt))
        for uplinks, matrix in ranked.items():
            uplinks.scatter(matrix, signals)
        return signals / self._signal_per_watt

    def _search_with_floors(
        self, is_wanted: Bools, seconds: Floats, upload_seconds: Floats, power_watts: Floats
    ) -> None:
        """Plan each of these large cells as it would be alone, and write in its decisions."""
        solve = noma.solve_comm_only if self._fixed_cpu else noma.solve_joint
        for cell, (_, rows, alone) in enumerate(self._scenario.by_cell()):
            if is_wanted[cell]:
                deadline = float(seconds[cell]) * alone.rounds
                plan = solve(replace(alone, deadline_seconds=deadline, objective="above-idle"))
                upload_seconds[cell], power_watts[rows] = plan.upload_seconds[0], plan.power_watts
