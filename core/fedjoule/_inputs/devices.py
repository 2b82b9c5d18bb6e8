"""The rules that make a fleet from a table of devices, and that an agent's report must meet."""

import numpy as np

from fedjoule._fleet.channel import unknown_cell_message
from fedjoule._fleet.devices import NO_RADIO, Device, Fleet
from fedjoule._fleet.operating_point import knobs_in, pad_tables
from fedjoule._fleet.sharing import WIRED
from fedjoule._inputs.cells import WIRE, Channels
from fedjoule._inputs.device_table import DeviceTable
from fedjoule._inputs.faults import Faults, closest
from fedjoule._inputs.ids import id_complaint
from fedjoule._inputs.keys import (
    CELL,
    CUBIC,
    CUBIC_ONLY,
    DEVICE,
    JOB_WIDE,
    KNOB,
    LINK,
    POINT,
    POINTS,
    RADIO_ONLY,
)
from fedjoule._inputs.limits import MAX_FLEET_POINTS
from fedjoule._inputs.points import below_idle_message, table_complaints
from fedjoule._types import Bools, Floats
from fedjoule._units.quantities import format_quantity

_ABOVE_MAX_POWER = "it is above max_power. Lower it, or make the two equal for a fixed power"
_NO_WIRED_RATE = 'missing, and a wired device needs it. Add max_rate = "1 Gbit/s"'


def build_fleet(table: DeviceTable, channels: Channels, faults: Faults) -> Fleet:
    """Fill in the defaults and check what spans keys. The fleet is sound only without faults."""
    builder = _FleetBuilder(table, faults)
    is_measured, lacks_radio = builder.find_measured(), table.lacks_radio()
    values = {}
    for name, key in DEVICE.items():
        if name in ("distance", "gain"):
            continue
        column = table.filled(name)
        if name in RADIO_ONLY and lacks_radio.any():
            column = np.where(lacks_radio, NO_RADIO[key.field], column)
        if name in CUBIC_ONLY:
            builder.require(name, np.isnan(column) & ~is_measured)
            column = np.where(is_measured, np.nan, column) if is_measured.any() else column
        elif key.default is None:
            builder.require(name, np.isnan(column))
        else:
            if name == "idle_power":
                builder.require(name, np.isnan(column) & is_measured)
            column = np.where(np.isnan(column), key.default, column)
        values[key.field] = column
    builder.check_power_range(values["min_power_watts"], values["max_power_watts"])
    builder.check_wired_rates(values["max_rate_bps"])
    cell_number = builder.cell_numbers(channels)
    distance, gain = builder.distance_and_gain(channels, cell_number)
    points, knobs = builder.operating_points(is_measured, values["idle_power_watts"])
    return Fleet(
        ids=table.ids,
        distance_meters=distance,
        gain=gain,
        cell_names=channels.names,
        cell_number=cell_number,
        operating_points=points,
        point_knobs=knobs,
        **values,
    )


def check_device(device: Device) -> list[str]:
    """What is impossible about a device's specs, by the limits of a scenario file."""
    complaints = [("id", id_complaint(device.id))]
    unused = {"distance", *(CUBIC_ONLY if device.operating_points else ())}
    if device.link == "wired":
        unused.update(RADIO_ONLY)
        complaints.append(("max_rate", _NO_WIRED_RATE if device.max_rate_bps == np.inf else None))
    elif device.cell:
        complaints.append((CELL, id_complaint(device.cell)))
    for name, key in DEVICE.items():
        if name not in unused:
            value = float(getattr(device, key.field))
            complaints.append((name, key.complaint(value, value)))
    if device.min_power_watts > device.max_power_watts:
        complaints.append(("min_power", _ABOVE_MAX_POWER))
    complaints += [(POINTS, text) for text in table_complaints(device.operating_points)]
    for number, point in enumerate(device.operating_points, 1):
        place = f"{POINTS}, point {number}"
        for key, given in zip((POINT | KNOB).values(), (*point, *knobs_in(point)), strict=True):
            if given is not None:
                complaints.append((f"{place}, {key.name}", key.complaint(float(given), given)))
        if point[1] < device.idle_power_watts:
            complaints.append((place, below_idle_message(point[1], device.idle_power_watts)))
    return [f"{place}: {complaint}" for place, complaint in complaints if complaint]


class _FleetBuilder:
    """A value that all devices share stays 0-dimensional, which saves a large fleet's memory."""

    def __init__(self, table: DeviceTable, faults: Faults) -> None:
        self._table = table
        self._faults = faults

    def find_measured(self) -> Bools:
        has_points, is_cubic = self._table.is_own(POINTS), self._table.is_own(*CUBIC)
        self._report(
            has_points & is_cubic,
            POINTS,
            f"a measured device has these in place of {', '.join(CUBIC)}. Remove one or the other",
        )
        return has_points | ~is_cubic if POINTS in self._table.defaults else has_points

    def require(self, name: str, is_missing: Bools) -> None:
        if not is_missing.any():
            return
        section = "training" if name in JOB_WIDE else "defaults"
        message = f"missing. Add {name} = {DEVICE[name].example} to [{section}] or to the device"
        if name in CUBIC_ONLY:
            message += f", or give {POINTS}"
        self._report(is_missing, name, message)

    def check_power_range(self, min_watts: Floats, max_watts: Floats) -> None:
        self._report((min_watts > max_watts) & (max_watts > 0), "min_power", _ABOVE_MAX_POWER)

    def check_wired_rates(self, max_rate_bps: Floats) -> None:
        is_wired = self._table.filled(LINK) == WIRE
        self._report(is_wired & (max_rate_bps == np.inf), "max_rate", _NO_WIRED_RATE)

    def cell_numbers(self, channels: Channels) -> Floats:
        """A device whose cell is at fault counts as in none, so that it is reported once."""
        table, number_of = self._table, {name: at for at, name in enumerate(channels.names)}
        names, written = list(table.cell_names), np.nan_to_num(table.filled(CELL), neginf=-1.0)
        numbers = np.array([*(number_of.get(name, np.nan) for name in names), WIRED])

        def complaint(place: float) -> str:
            name = names[int(place)]
            match = closest(name, channels.cells) or closest(name.lower(), channels.cells)
            hint = f". Did you mean {match!r}?" if match else ""
            return unknown_cell_message(name, channels.cells) + hint

        if np.isnan(numbers[int(max(default := table.defaults.get(CELL, 0), -1))]):
            self._faults.add(f"defaults.{CELL}", complaint(default))
        numbers = numbers[written.astype(np.intp)]
        self._faults.add_rows(
            np.atleast_1d(np.isnan(numbers) & table.is_own(CELL)),
            lambda row: (f"{table.place(row)}, {CELL}", complaint(written[row])),
        )
        return np.where(table.lacks_radio() | np.isnan(numbers), WIRED, numbers)

    def distance_and_gain(self, channels: Channels, cell_number: Floats) -> tuple[Floats, Floats]:
        has_radio = cell_number != WIRED
        own_distance, own_gain = self._table.is_own("distance"), self._table.is_own("gain")
        both = "both a distance and a gain are given. Keep one of them"
        self._report(own_distance & own_gain & has_radio, "gain", both)
        if "distance" in self._table.defaults and "gain" in self._table.defaults:
            self._faults.add("defaults.gain", both)
        distance = np.where(own_gain | ~has_radio, np.nan, self._table.filled("distance"))
        gain = self._table.filled("gain")
        gain = gain if has_radio.all() else np.where(has_radio, gain, np.nan)
        by_distance = ~np.isnan(distance)
        self._report(
            ~by_distance & np.isnan(gain) & has_radio,
            "gain" if "gain" in self._table.columns else "distance",
            'missing. Give a distance such as "100 m", or a gain such as "-90 dB"',
        )
        if not by_distance.any():
            return distance, gain
        usable = np.broadcast_to(np.where(distance > 0, distance, np.nan), len(self._table.ids))
        derived, key = channels.gain_at(cell_number, usable), DEVICE["gain"]
        self._report(
            (derived < key.low) | (derived > key.high),
            "distance",
            f"gives a gain outside {format_quantity(key.low, 'gain')} to "
            f"{format_quantity(key.high, 'gain')}. Check it, reference_gain and path_loss_exponent",
        )
        return distance, np.where(by_distance, derived, gain)

    def operating_points(self, is_measured: Bools, idle_watts: Floats) -> tuple[Floats, Floats]:
        """With their knobs."""
        tables, count = list(self._table.point_tables), len(self._table.ids)
        if not tables or not is_measured.any():
            return pad_tables([()])
        numbers = self._table.filled(POINTS)
        # The row after the last table is for devices that have none.
        rows = np.where(is_measured & (numbers >= 0), numbers, len(tables)).astype(np.intp)
        longest = max(map(len, tables))
        if rows.size * longest > MAX_FLEET_POINTS:
            raise self._faults.fatal(
                POINTS, f"devices times points is past the limit of {MAX_FLEET_POINTS:,}"
            )
        padded, knobs = pad_tables([*tables, ()])
        least = np.broadcast_to(np.fmin.reduce(padded[:, :, 1], axis=1)[rows], count)
        idle = np.broadcast_to(idle_watts, count)
        self._faults.add_rows(
            least < idle,
            lambda row: (
                f"{self._table.place(row)}, {POINTS}",
                below_idle_message(least[row], idle[row]),
            ),
        )
        return padded[np.atleast_1d(rows)], knobs[np.atleast_1d(rows)]

    def _report(self, is_faulty: Bools, name: str, message: str) -> None:
        if not is_faulty.any():
            return
        if is_faulty.all() and len(self._table.ids) > 1:
            self._faults.add(f"every device, {name}", message)
        else:
            self._faults.add_rows(
                np.atleast_1d(is_faulty), lambda row: (f"{self._table.place(row)}, {name}", message)
            )
