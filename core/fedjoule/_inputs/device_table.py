"""Devices as a file gives them: some keys per device, the rest from defaults."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedjoule._fleet.devices import Fleet, names_no_cell
from fedjoule._inputs.boards import BOARDS
from fedjoule._inputs.cells import RADIO, Channels, read_link
from fedjoule._inputs.faults import Faults, closest, shown
from fedjoule._inputs.ids import read_id
from fedjoule._inputs.keys import (
    BOARD,
    CELL,
    DEVICE,
    FAULTY,
    LINK,
    POINT,
    POINTS,
    RADIO_ONLY,
    SPEED,
)
from fedjoule._inputs.points import Points, read_points
from fedjoule._types import Bools, Floats
from fedjoule._units.numerals import DecimalMark


@dataclass
class DeviceTable:
    """Values are in SI units, under the file's keys. NaN in a column is "not given".

    Under `operating_points` a value is a place in `point_tables`, which holds each table once.
    Under `board` it is a place in `BOARDS`, and under `cell` one in `cell_names`, which are as
    they were written and may be unknown. Under `link` it is 1 for a wire.
    """

    ids: Sequence[str] = ()
    columns: dict[str, Floats] = field(default_factory=dict)
    defaults: dict[str, float] = field(default_factory=dict)
    point_tables: dict[Points, int] = field(default_factory=dict)
    cell_names: dict[str, int] = field(default_factory=lambda: {"": 0})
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
        if name == LINK:
            return read_link(value, place, faults)
        if name == CELL:
            known = len(faults)
            cell = read_id(value, place, faults)
            if len(faults) > known:
                return FAULTY
            return self.cell_names.setdefault(cell, len(self.cell_names))
        if name == SPEED:
            return POINT[SPEED].read_or_report(value, place, faults, mark)
        if name != POINTS:
            return DEVICE[name].read_or_report(value, place, faults)
        points = read_points(value, place, faults, mark)
        return FAULTY if points is None else self.number_of(points)

    def filled(self, name: str) -> Floats:
        """Each device's own value or else the default; 0-dimensional if none has its own."""
        default = self.defaults.get(name, math.nan)
        column = self.columns.get(name)
        if column is None:
            return np.array(default, dtype=np.float64)
        return column if math.isnan(default) else np.where(np.isnan(column), default, column)

    def lacks_radio(self) -> Bools:
        """Which devices are wired, or have a faulty `link`, after which no radio key is missed."""
        return np.asarray(np.nan_to_num(self.filled(LINK), nan=RADIO) != RADIO)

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


def tabulate_fleet(fleet: Fleet, channels: Channels) -> DeviceTable:
    """The table that builds this fleet again. What all devices share becomes a default."""
    table = DeviceTable(fleet.ids, cell_names={n: at for at, n in enumerate(fleet.cell_names)})
    columns = {name: getattr(fleet, key.field) for name, key in DEVICE.items()}
    # A distance counts only while it still explains the gain.
    explains = _gain_by_distance(fleet, channels) == fleet.gain
    columns["distance"] = np.where(explains, fleet.distance_meters, np.nan)
    columns["gain"] = np.where(explains, np.nan, fleet.gain)
    if not names_no_cell(fleet):
        _add_links(fleet, columns)
    if is_any_measured := fleet.is_measured.any():
        columns[POINTS] = _number_point_tables(fleet, table)
    for name, column in columns.items():
        first = float(column[0])
        if not (column == first).all():
            if not math.isnan(first) or not np.isnan(column).all():
                table.columns[name] = column
        elif (
            name not in DEVICE
            or first != DEVICE[name].default
            or (name == "idle_power" and is_any_measured)
        ):
            table.defaults[name] = first
    return table


def _gain_by_distance(fleet: Fleet, channels: Channels) -> Floats:
    number_of = {name: number for number, name in enumerate(channels.names)}
    numbers = np.array([number_of.get(name, 0) for name in fleet.cell_names], dtype=np.float64)
    if len(numbers) > 1:
        numbers = numbers.take(fleet.cell_number.astype(np.intp), mode="clip")
    return channels.gain_at(numbers, fleet.distance_meters)


def _add_links(fleet: Fleet, columns: dict[str, Floats]) -> None:
    """Wired devices get no radio keys, and do not keep one from being a default."""
    columns[CELL] = np.where(fleet.cell_number > 0, fleet.cell_number, np.nan)
    if not (is_wired := fleet.is_wired).any():
        return
    columns[LINK] = np.where(is_wired, 1.0, np.nan)
    for name in RADIO_ONLY:
        of_radios = columns[name][~is_wired]
        is_shared = len(of_radios) and (of_radios == of_radios[0]).all()
        columns[name] = np.where(is_wired, of_radios[0] if is_shared else np.nan, columns[name])


def _number_point_tables(fleet: Fleet, table: DeviceTable) -> Floats:
    numbers = np.full(len(fleet), np.nan)
    seen: dict[bytes, int] = {}
    for row in np.flatnonzero(fleet.is_measured).tolist():
        content = fleet.operating_points[row].tobytes() + fleet.point_knobs[row].tobytes()
        if content not in seen:
            seen[content] = table.number_of(fleet.points_of(row))
        numbers[row] = seen[content]
    return numbers
