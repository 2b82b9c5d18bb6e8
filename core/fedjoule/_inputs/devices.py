"""The rules that make a fleet from a table of devices, and that an agent's report must meet."""

import math

import numpy as np

from fedjoule._fleet.channel import Channel
from fedjoule._fleet.devices import Device, Fleet
from fedjoule._fleet.operating_point import knobs_in, pad_tables
from fedjoule._inputs.device_table import DeviceTable, gain_at
from fedjoule._inputs.faults import Faults
from fedjoule._inputs.ids import id_complaint
from fedjoule._inputs.keys import CUBIC, CUBIC_ONLY, DEVICE, FAULTY, JOB_WIDE, KNOB, POINT, POINTS
from fedjoule._inputs.limits import MAX_FLEET_POINTS
from fedjoule._inputs.points import below_idle_message, table_complaints
from fedjoule._types import Bools, Floats
from fedjoule._units.quantities import format_quantity

_ABOVE_MAX_POWER = "it is above max_power. Lower it, or make the two equal for a fixed power"


def build_fleet(table: DeviceTable, channel: Channel, faults: Faults) -> Fleet:
    """Fill in the defaults and check what spans keys. The fleet is sound only without faults."""
    builder = _FleetBuilder(table, faults)
    is_measured = builder.find_measured()
    values = {}
    for name, key in DEVICE.items():
        if name in ("distance", "gain"):
            continue
        column = builder.filled(name)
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
    distance, gain = builder.distance_and_gain(channel)
    points, knobs = builder.operating_points(is_measured, values["idle_power_watts"])
    return Fleet(
        ids=table.ids,
        distance_meters=distance,
        gain=gain,
        operating_points=points,
        point_knobs=knobs,
        **values,
    )


def check_device(device: Device) -> list[str]:
    """What is impossible about a device's specs, by the limits of a scenario file."""
    complaints = [("id", id_complaint(device.id))]
    for name, key in DEVICE.items():
        if name != "distance" and not (device.operating_points and name in CUBIC_ONLY):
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

    def filled(self, name: str) -> Floats:
        default = self._table.defaults.get(name, math.nan)
        column = self._table.columns.get(name)
        if column is None:
            return np.array(default, dtype=np.float64)
        return column if math.isnan(default) else np.where(np.isnan(column), default, column)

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

    def distance_and_gain(self, channel: Channel) -> tuple[Floats, Floats]:
        own_distance, own_gain = self._table.is_own("distance"), self._table.is_own("gain")
        both = "both a distance and a gain are given. Keep one of them"
        self._report(own_distance & own_gain, "gain", both)
        if "distance" in self._table.defaults and "gain" in self._table.defaults:
            self._faults.add("defaults.gain", both)
        distance = np.where(own_gain, np.nan, self.filled("distance"))
        gain = self.filled("gain")
        by_distance = ~np.isnan(distance)
        self._report(
            ~by_distance & np.isnan(gain),
            "gain" if "gain" in self._table.columns else "distance",
            'missing. Give a distance such as "100 m", or a gain such as "-90 dB"',
        )
        law = (channel.reference_gain, channel.path_loss_exponent)
        if not by_distance.any() or None in law or FAULTY in law:
            return distance, gain
        usable = np.broadcast_to(np.where(distance > 0, distance, np.nan), len(self._table.ids))
        derived, key = gain_at(channel, usable), DEVICE["gain"]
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
        numbers = self.filled(POINTS)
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
