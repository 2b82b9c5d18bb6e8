"""Devices as a file gives them: some keys per device, the rest from defaults."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedjoule._fleet.channel import Channel
from fedjoule._fleet.devices import Fleet
from fedjoule._inputs.boards import BOARDS
from fedjoule._inputs.faults import Faults, closest, shown
from fedjoule._inputs.keys import BOARD, DEVICE, FAULTY, POINT, POINTS, SPEED
from fedjoule._inputs.points import Points, read_points
from fedjoule._types import Bools, Floats
from fedjoule._units.numerals import DecimalMark


@dataclass
class DeviceTable:
    """Values are in SI units, under the file's keys. NaN in a column is "not given".

    Under `operating_points` a value is a place in `point_tables`, which holds each table once.
    Under `board` it is a place in `BOARDS`.
    """

    ids: Sequence[str] = ()
    columns: dict[str, Floats] = field(default_factory=dict)
    defaults: dict[str, float] = field(default_factory=dict)
    point_tables: dict[Points, int] = field(default_factory=dict)
    # Where a device was written, for messages. By default, its place in the list.
    locate: Callable[[int], str] | None = None

    def place(self, row: int) -> str:
        if self.locate is not None:
            return self.locate(row)
        return f"device {row + 1}" + (f" ({self.ids[row][:40]})" if self.ids[row] else "")

    def read(
        self,
        name: str,
        value: object,
        place: str,
        faults: Faults,
        mark: DecimalMark = "point-first",
    ) -> float:
        """One value of a device key, as a column or the defaults hold it."""
        if name == BOARD:
            return _read_board(value, place, faults)
        if name == SPEED:
            return POINT[SPEED].read_or_report(value, place, faults, mark)
        if name != POINTS:
            return DEVICE[name].read_or_report(value, place, faults)
        points = read_points(value, place, faults, mark)
        return FAULTY if points is None else self.number_of(points)

    def is_own(self, *names: str) -> Bools:
        """Which devices give one of these keys themselves; 0-dimensional if none does."""
        is_own = np.array(False)
        for name in names:
            if name in self.columns:
                is_own = is_own | ~np.isnan(self.columns[name])
        return is_own

    def number_of(self, points: Points) -> int:
        return self.point_tables.setdefault(points, len(self.point_tables))


def board_name(value: object) -> str:
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else ""


def _read_board(value: object, place: str, faults: Faults) -> float:
    if (name := board_name(value)) in BOARDS:
        return list(BOARDS).index(name)
    match = closest(name, BOARDS)
    hint = f'. Did you mean "{match}"?' if match else ""
    faults.add(place, f"unknown board {shown(value)}. The boards are {', '.join(BOARDS)}{hint}")
    return FAULTY


def gain_at(channel: Channel, distance_meters: Floats) -> Floats:
    assert channel.reference_gain is not None and channel.path_loss_exponent is not None
    return channel.reference_gain * distance_meters**-channel.path_loss_exponent


def tabulate_fleet(fleet: Fleet, channel: Channel) -> DeviceTable:
    """The table that builds this fleet again. What all devices share becomes a default."""
    table = DeviceTable(fleet.ids)
    columns = {name: getattr(fleet, key.field) for name, key in DEVICE.items()}
    if None in (channel.reference_gain, channel.path_loss_exponent):
        del columns["distance"]
    else:
        # A distance counts only while it still explains the gain.
        explains = gain_at(channel, fleet.distance_meters) == fleet.gain
        columns["distance"] = np.where(explains, fleet.distance_meters, np.nan)
        columns["gain"] = np.where(explains, np.nan, fleet.gain)
    if is_any_measured := fleet.is_measured.any():
        columns[POINTS] = _number_point_tables(fleet, table)
    for name, column in columns.items():
        first = float(column[0])
        if not (column == first).all():
            if not math.isnan(first) or not np.isnan(column).all():
                table.columns[name] = column
        elif (
            name == POINTS
            or first != DEVICE[name].default
            or (name == "idle_power" and is_any_measured)
        ):
            table.defaults[name] = first
    return table


def _number_point_tables(fleet: Fleet, table: DeviceTable) -> Floats:
    numbers = np.full(len(fleet), np.nan)
    seen: dict[bytes, int] = {}
    for row in np.flatnonzero(fleet.is_measured).tolist():
        content = fleet.operating_points[row].tobytes() + fleet.point_knobs[row].tobytes()
        if content not in seen:
            seen[content] = table.number_of(fleet.points_of(row))
        numbers[row] = seen[content]
    return numbers
