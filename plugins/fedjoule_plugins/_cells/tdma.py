"""Exact TDMA rounds. This is the search of `_solvers.tdma`, in every cell at once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedjoule import PolicyError, Scenario
from fedjoule._model import sending_watts
from fedjoule._types import Bools, Floats, Indices
from fedjoule_plugins._cells.outcome import Outcome
from fedjoule_plugins._cells.slots import CellSlots
from fedjoule_plugins._cells.training import CellTraining, first_true

# A search aims this far short of its time, and stops within half of that, so it is never late.
_MARGIN = 2e-12
_MOST_STEPS = 200
_MODEL_STEPS = 4


class _Solved(NamedTuple):
    """A search's result, from which the next starts. A cell that needed none has no corner: -1."""

    aim_seconds: Floats
    corner: Indices
    unknown: Floats


class _Totals:
    """Each cell's slots at its latest price. Work is done only for cells whose price has moved."""

    def __init__(self, slots: CellSlots) -> None:
        self._slots, self.slot_seconds = slots, np.empty(len(slots.nats))
        self._price_watts, self._seconds, self._slopes = np.full((3, slots.cells.count), np.nan)

    def at(self, price_watts: Floats, is_wanted: Bools) -> tuple[Floats, Floats]:
        """Each cell's slots together, and their derivative in the price."""
        slots, has_moved = self._slots, is_wanted & (price_watts != self._price_watts)
        moved_devices = slots.cells.sizes[has_moved].sum()
        if 3 * moved_devices > len(slots.nats):
            self._price_watts = np.where(
                is_wanted, price_watts, np.nan_to_num(self._price_watts, nan=1.0)
            )
            self.slot_seconds, slopes = slots.at(self._price_watts)
            self._seconds, self._slopes = map(slots.cells.sum, (self.slot_seconds, slopes))
        elif moved_devices:
            rows = np.flatnonzero(has_moved.repeat(slots.cells.sizes))
            some = slots.only(has_moved, rows)
            self._price_watts[has_moved] = price_watts[has_moved]
            seconds, slopes = some.at(price_watts[has_moved])
            self.slot_seconds[rows], self._seconds[has_moved] = seconds, some.cells.sum(seconds)
            self._slopes[has_moved] = some.cells.sum(slopes)
        return self._seconds, self._slopes


class TdmaCells:
    def __init__(self, scenario: Scenario, *, fixed_cpu: bool) -> None:
        self._devices = scenario.devices
        self._training = CellTraining(scenario, fixed_cpu=fixed_cpu)
        self._slots = CellSlots.of(scenario)
        self._cells = cells = self._slots.cells
        self._min_upload_seconds = cells.sum(self._slots.min_seconds)
        self._circuit_watts = cells.min(self._slots.circuit_watts)
        self._ample_seconds = self._training.seconds_at(np.zeros(cells.count))
        self._totals = _Totals(self._slots)
        self._solved: list[_Solved] = []

    def solve(self, seconds: Floats) -> Outcome:
        training, slots, cells = self._training, self._slots, self._cells
        aim_seconds = seconds * (1 - _MARGIN)
        room_seconds = aim_seconds - self._min_upload_seconds
        is_flat_out = room_seconds <= training.min_seconds
        is_unhurried = ~is_flat_out & (self._ample_seconds <= room_seconds)
        # At no price, the slots are vast unless something else keeps a device from dawdling.
        free_seconds = self._totals.at(np.zeros(cells.count), is_unhurried)[0]
        is_unhurried &= self._ample_seconds + free_seconds <= aim_seconds
        with np.errstate(all="ignore"):
            price, trained = self._search(aim_seconds, ~(is_flat_out | is_unhurried))
        price[is_unhurried], trained[is_unhurried] = 0.0, self._ample_seconds[is_unhurried]
        if is_flat_out.any():
            least = np.maximum(self._flat_out_watts, training.price_after(training.min_seconds))
            price[is_flat_out] = least[is_flat_out]
            trained[is_flat_out] = training.min_seconds[is_flat_out]
        self._totals.at(price, ~is_flat_out)
        upload_seconds = np.where(
            is_flat_out.repeat(cells.sizes), slots.min_seconds, self._totals.slot_seconds
        )

        devices = self._devices
        power = np.expm1(slots.nats / upload_seconds) / slots.snr_per_watt
        power *= devices.amplifier_efficiency
        np.clip(power, devices.min_power_watts, devices.max_power_watts, out=power)
        joules = training.joules(trained) + cells.sum(
            sending_watts(devices, power) * upload_seconds
        )
        # The dual function: the least of joules + price × overrun, which these times attain.
        taken_seconds = trained + cells.sum(upload_seconds)
        overrun_seconds = taken_seconds - np.maximum(seconds, taken_seconds) * (1 + _MARGIN)
        bound_joules = joules * (1 - _MARGIN) + price * overrun_seconds
        decisions = {
            "compute_seconds": cells.spread(trained),
            "power_watts": power,
            "upload_seconds": upload_seconds,
        }
        return Outcome(float(joules.sum()), float(bound_joules.sum()), price, decisions)

    @cached_property
    def _flat_out_watts(self) -> Floats:
        return self._slots.flat_out_price_watts()

    def _corner(self, index: Indices) -> tuple[Floats, Floats]:
        """By falling price: corner 2i is the price after knot i, 2i + 1 that before the next."""
        training = self._training
        seconds = training.seconds_of(training.first + (index + 1) // 2)
        return training.price_on(training.first + index // 2, seconds), seconds

    def _first_overrun(self, aim_seconds: Floats, is_open: Bools) -> Indices:
        """The first corner of each cell's training cost at which its round is too long."""
        high = (2 * (self._training.end - self._training.first) - 1) * is_open
        low = np.zeros_like(high)
        for aim_before, corner, _ in self._solved:
            low = np.where(aim_before <= aim_seconds, np.maximum(low, corner), low)
            is_limit = (aim_before >= aim_seconds) & (corner >= 0)
            high = np.where(is_limit, np.minimum(high, corner), high)

        def overruns(index: Indices, matters: Bools) -> Bools:
            price, seconds = self._corner(index)
            is_over: Bools = (price <= 0) | (seconds >= aim_seconds - self._min_upload_seconds)
            if (is_unclear := matters & ~is_over).any():
                is_over |= seconds + self._totals.at(price, is_unclear)[0] > aim_seconds
            return is_over

        return first_true(np.minimum(low, high), high, overruns)

    def _search(self, aim_seconds: Floats, is_open: Bools) -> tuple[Floats, Floats]:
        """The price and the training time at which each open cell fills its time.

        On a knot training stays put, so the unknown is the price, with the circuit power. Between
        two knots the price may hardly move, so the unknown is the training time.
        """
        training, circuit_watts = self._training, self._circuit_watts
        corner = self._first_overrun(aim_seconds, is_open)
        on_piece, piece = corner % 2 == 1, training.first + corner // 2
        low_watts, end_seconds = self._corner(corner)
        high_watts = self._corner(np.maximum(corner - 1, 0))[0]
        if (is_first := is_open & (corner == 0)).any():
            # A little more, so that the table's last digits cannot leave a device short of its cap.
            top_watts = (np.maximum(self._flat_out_watts, low_watts) + circuit_watts) * 1.001
            high_watts = np.where(is_first, top_watts, high_watts)
        knot_seconds, linear_watts = training.knot_seconds[piece], training.linear_watts[piece]
        end_seconds = np.minimum(end_seconds, aim_seconds - self._min_upload_seconds)
        fits = np.where(on_piece, knot_seconds, high_watts + circuit_watts)
        overruns = np.where(on_piece, end_seconds, low_watts + circuit_watts)
        unknown = np.where(on_piece, fits, np.where(overruns > 0, overruns, fits / 1e3))
        if self._solved:
            last = self._solved[-1]
            is_inside = (last.unknown - fits) * (last.unknown - overruns) < 0
            unknown = np.where((last.corner == corner) & is_inside, last.unknown, unknown)
        corner, last_step = np.where(is_open, corner, -1), np.full(len(corner), np.inf)

        for _ in range(_MOST_STEPS):
            trained = np.where(on_piece, unknown, knot_seconds)
            on_knot_watts = np.maximum(unknown - circuit_watts, low_watts)
            price = np.where(on_piece, training.price_on(piece, trained), on_knot_watts)
            sent, slope = self._totals.at(price, is_open)
            overrun = (trained + sent) / aim_seconds - 1
            is_open = is_open & ~(np.abs(overrun) <= _MARGIN / 2)
            if not is_open.any():
                self._solved.append(_Solved(aim_seconds, corner, unknown))
                return price, trained
            # Slots go nearly as a power of the unknown, so that is solved for, in a bracket.
            power = np.where(on_piece, -3 * (price - linear_watts), unknown) * slope / sent
            on_knot_target = unknown * ((aim_seconds - trained) / sent) ** (1 / power)
            on_piece_target = np.minimum(_filling(aim_seconds, trained, sent, power), end_seconds)
            target = np.where(on_piece, on_piece_target, on_knot_target)
            fits = np.where(overrun > 0, fits, unknown)
            overruns = np.where(overrun > 0, unknown, overruns)
            is_sound = ((target - fits) * (target - overruns) <= 0) & (target != unknown)
            is_sound &= (target > 0) & (np.abs(np.log(target / unknown)) < last_step)
            middle = np.where(overruns > 0, np.sqrt(fits * overruns), fits / 1e3)
            target = np.where(is_sound, target, middle)
            last_step = np.abs(np.log(target / unknown))
            unknown = np.where(is_open, target, unknown)
        raise PolicyError("the search for a cell's price of time did not converge")


def _filling(aim_seconds: Floats, trained: Floats, sent: Floats, power: Floats) -> Floats:
    """The training time t at which t + `sent` × (t / `trained`) ** `power` is the aim."""
    seconds = trained
    for _ in range(_MODEL_STEPS):
        slots = sent * (seconds / trained) ** power
        total = seconds + slots
        seconds = seconds * (aim_seconds / total) ** (total / (seconds + power * slots))
    return seconds
