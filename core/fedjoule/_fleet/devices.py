"""Devices: one as a record, and many as NumPy columns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from fedjoule._fleet.operating_point import OperatingPoint, pad_tables, point_at
from fedjoule._fleet.setting import KNOBS, Setting
from fedjoule._fleet.sharing import WIRED, Sharing
from fedjoule._types import Bools, Floats, Indices, Link

_Array = TypeVar("_Array", bound=np.ndarray)
_SHARED_FROM = 1000


def read_only(array: _Array) -> _Array:
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, kw_only=True)
class Device:
    """One device, named `id`, with `samples` to train on and an update of `update_bits`.

    Its link has the power `gain`, and reaches `link_efficiency` of Shannon's rate, up to
    `max_rate_bps`. It radiates from `min_power_watts` to `max_power_watts`, at
    `amplifier_efficiency`. Sending also takes `circuit_power_watts` on top of `idle_power_watts`.
    A run may take `energy_budget_joules`.

    A measured device has `operating_points`. Any other follows the paper's cubic law, and has
    `flops_per_sample`, `flops_per_cycle`, `max_frequency_hertz` and `capacitance`. The values of
    the kind that it is not are NaN. Going from one point to another takes `switch_seconds`.

    Its radio is in the scenario's `cell` of that name, where "" is the scenario's own channel. If
    its `link` is "wired" it has no cell, no gain and no power, and sends at its top rate.
    """

    id: str
    samples: float
    update_bits: float
    gain: float
    max_power_watts: float
    flops_per_sample: float = math.nan
    flops_per_cycle: float = math.nan
    max_frequency_hertz: float = math.nan
    capacitance: float = math.nan
    idle_power_watts: float = 0.0
    circuit_power_watts: float = 0.0
    amplifier_efficiency: float = 1.0
    link_efficiency: float = 1.0
    max_rate_bps: float = math.inf
    energy_budget_joules: float = math.inf
    switch_seconds: float = 0.0
    min_power_watts: float = 0.0
    operating_points: tuple[OperatingPoint, ...] = ()
    cell: str = ""
    link: Link = "radio"

    def __eq__(self, other: object) -> bool:
        return self._values() == other._values() if isinstance(other, Device) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self) -> tuple[object, ...]:
        """With None for NaN, which is not equal to itself."""
        numbers = (None if math.isnan(v := getattr(self, name)) else v for name in COLUMNS)
        return self.id, self.cell, self.link, tuple(self.operating_points), *numbers


COLUMNS = tuple(
    f.name for f in fields(Device) if f.name not in ("id", "operating_points", "cell", "link")
)
# What a wired device has in place of a radio.
NO_RADIO: dict[str, Any] = {
    "gain": math.nan,
    "max_power_watts": 0.0,
    "min_power_watts": 0.0,
    "amplifier_efficiency": 1.0,
    "link_efficiency": 1.0,
}
# What a run learns about a device beyond its specs.
_LEARNT = (
    "slowdown",
    "batches_per_step",
    "coded_update_bits",
    "least_update_bits",
    "download_bits",
    "coding_seconds",
)
_ARRAYS = (*COLUMNS, "operating_points", "point_knobs", "distance_meters", "cell_number", *_LEARNT)


def as_wired(device: Device, rate_bps: float | None = None) -> Device:
    """The device on a wire of this rate, which is by default its top rate."""
    rate_bps = device.max_rate_bps if rate_bps is None else rate_bps
    return replace(device, link="wired", cell="", max_rate_bps=rate_bps, **NO_RADIO)


def _unknown() -> Floats:
    return np.array(np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fleet:
    """Devices as read-only columns that follow `ids`, with the parameters of `Device`.

    `operating_points` has the shape (devices, points, 3), with the fields of `OperatingPoint` on
    its last axis. Short tables are padded with NaN at the end; a cubic device's row is all NaN.
    `point_knobs` holds each point's GPU clock, memory clock, cores and power limit likewise, with
    NaN for none. It holds no points where no device has such knobs.
    `distance_meters` is the distance that a gain was worked out from, and otherwise NaN.
    `cell_number` is the place of each device's cell in `cell_names`, or -1 for a wired device. The
    first name is always "", for the scenario's own channel.

    A run fills in the rest from what it has seen. `slowdown` is the factor by which it has raised
    `samples`. `batches_per_step` is NaN unless the app wraps its loader in `fedjoule.batches`, and
    infinite if that loader has no length. Read `coded_update_bits`, `least_update_bits`,
    `download_bits` and `coding_seconds` through `Scenario.transfers`, which fills their gaps.
    """

    ids: Sequence[str]
    samples: Floats
    update_bits: Floats
    gain: Floats
    max_power_watts: Floats
    flops_per_sample: Floats
    flops_per_cycle: Floats
    max_frequency_hertz: Floats
    capacitance: Floats
    idle_power_watts: Floats
    circuit_power_watts: Floats
    amplifier_efficiency: Floats
    link_efficiency: Floats
    max_rate_bps: Floats
    energy_budget_joules: Floats
    operating_points: Floats
    point_knobs: Floats = field(default_factory=lambda: np.empty((1, 0, len(KNOBS))))
    switch_seconds: Floats = field(default_factory=lambda: np.array(0.0))
    min_power_watts: Floats = field(default_factory=lambda: np.array(0.0))
    distance_meters: Floats = field(default_factory=_unknown)
    cell_names: tuple[str, ...] = ("",)
    cell_number: Floats = field(default_factory=lambda: np.array(0.0))
    slowdown: Floats = field(default_factory=lambda: np.array(1.0))
    batches_per_step: Floats = field(default_factory=_unknown)
    coded_update_bits: Floats = field(default_factory=_unknown)
    least_update_bits: Floats = field(default_factory=_unknown)
    download_bits: Floats = field(default_factory=_unknown)
    coding_seconds: Floats = field(default_factory=_unknown)

    if TYPE_CHECKING:
        # Worked out once, since a small plan would feel it each time.
        _names_no_cell: bool = field(init=False)

    def __post_init__(self) -> None:
        self.__dict__.update({name: self._frozen(getattr(self, name)) for name in _ARRAYS})
        self.__dict__["_names_no_cell"] = _all_zero(self.cell_number)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickled arrays are writeable.
        self.__dict__.update(state)
        self.__post_init__()

    def _frozen(self, values: Floats | float) -> Floats:
        """Read-only, so that a policy cannot bend the limits that its plan is verified against."""
        column = np.asarray(values, dtype=np.float64)
        if column.shape[:1] != (len(self.ids),):
            return np.broadcast_to(column, (len(self.ids), *column.shape[1:]))
        return read_only(column)

    @classmethod
    def from_devices(cls, devices: Sequence[Device]) -> Self:
        """Gather `devices` into columns."""
        devices = [as_wired(d) if d.link == "wired" else d for d in devices]
        names = tuple(dict.fromkeys(["", *(device.cell for device in devices)]))
        number_of = {name: number for number, name in enumerate(names)}
        numbers = [WIRED if d.link == "wired" else number_of[d.cell] for d in devices]
        points, knobs = pad_tables([device.operating_points for device in devices])
        columns = {name: np.array([getattr(d, name) for d in devices]) for name in COLUMNS}
        ids = tuple(device.id for device in devices)
        columns["cell_number"] = np.array(numbers if any(numbers) else 0.0)
        return cls(ids=ids, operating_points=points, point_knobs=knobs, cell_names=names, **columns)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, row: int) -> Device:
        columns: dict[str, Any] = {name: float(getattr(self, name)[row]) for name in COLUMNS}
        columns |= link_fields(self, row)
        return Device(id=self.ids[row], operating_points=self.points_of(row), **columns)

    def __iter__(self) -> Iterator[Device]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<Fleet of {len(self)} devices>"

    def take(self, rows: Sequence[int] | Indices) -> Self:
        """The devices in these `rows`, in this order."""
        rows = np.asarray(rows, dtype=np.intp)
        return self._rows_as(tuple(map(self.ids.__getitem__, rows.tolist())), rows)

    def _rows_as(self, ids: Sequence[str], rows: Indices) -> Self:
        columns = {name: _taken(getattr(self, name), rows) for name in _ARRAYS}
        return type(self)(ids=ids, cell_names=self.cell_names, **columns)

    def with_columns(self, **columns: Floats | float) -> Self:
        """The same devices with these `columns` replaced, unchecked. A number stands for all."""
        if columns.keys() - _ARRAYS:
            changes: dict[str, Any] = columns
            return replace(self, **changes)
        # Only the new columns need freezing, which is most of the cost for a small fleet.
        fleet = object.__new__(type(self))
        vars(fleet).update({name: getattr(self, name) for name in ("ids", "cell_names", *_ARRAYS)})
        if "_sharing" in vars(self) and "cell_number" not in columns:
            vars(fleet)["_sharing"] = self._sharing
        vars(fleet).update({name: self._frozen(values) for name, values in columns.items()})
        vars(fleet)["_names_no_cell"] = _all_zero(fleet.cell_number)
        return fleet

    def points_of(self, row: int) -> tuple[OperatingPoint, ...]:
        """The operating points of the device in `row`, without the padding."""
        table = self.operating_points[row].tolist()
        table = [point for point in table if not math.isnan(point[0])]
        if not names_knobs(self):
            return tuple(OperatingPoint(*point) for point in table)
        return tuple(
            point_at(setting_of(self, row, place), watts, speed)
            for place, (_, watts, speed) in enumerate(table)
        )

    @cached_property
    def is_measured(self) -> Bools:
        """Which devices have operating points."""
        is_cubic = np.isnan(self.operating_points[:, :1, 0]).all(axis=1)
        return read_only(np.asarray(~is_cubic))

    @cached_property
    def is_wired(self) -> Bools:
        """Which devices are on a wire, and so in no cell."""
        return read_only(np.asarray(self.cell_number == WIRED))

    def cell_of(self, row: int) -> str | None:
        """The name of the cell of the device in `row`, or None if it is wired."""
        number = int(self.cell_number[row])
        return None if number == WIRED else self.cell_names[number]

    @cached_property
    def _sharing(self) -> Sharing:
        return Sharing(self.cell_number)


class _IdsAt(Sequence[str]):
    def __init__(self, ids: Sequence[str], rows: Indices) -> None:
        self._ids, self._rows = ids, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: Any) -> Any:
        rows = self._rows[place]
        return _IdsAt(self._ids, rows) if isinstance(place, slice) else self._ids[rows]


def numbers_of(fleet: Fleet, rows: Indices) -> Fleet:
    """`take` for a solver. Ids are fetched only on use, since they cost more than all the rest."""
    return fleet._rows_as(_IdsAt(fleet.ids, rows), rows)


def _taken(column: Floats, rows: Indices) -> Floats:
    """A long column that all devices share stays one value in memory."""
    if column.strides[0] == 0 and _SHARED_FROM <= len(rows) <= len(column):
        return column[: len(rows)]
    return column.take(rows, axis=0) if column.flags.c_contiguous else column[rows]


def sharing(fleet: Fleet) -> Sharing:
    return fleet._sharing


def names_no_cell(fleet: Fleet) -> bool:
    """Whether every device has a radio in the scenario's own channel."""
    return fleet._names_no_cell


def _all_zero(numbers: Floats) -> bool:
    return not (numbers.item(0) if numbers.strides == (0,) and len(numbers) else numbers.any())


def link_fields(fleet: Fleet, row: int) -> dict[str, Any]:
    """The fields `cell` and `link` of the device in `row`."""
    cell = fleet.cell_of(row)
    return {"cell": cell or "", "link": "wired" if cell is None else "radio"}


def names_knobs(fleet: Fleet) -> bool:
    """Whether a point may name more than a CPU frequency, which then need not tell it apart."""
    return bool(0 < fleet.point_knobs.shape[1] == fleet.operating_points.shape[1])


def setting_of(fleet: Fleet, row: int, place: int) -> Setting:
    """That of one device's point, in a fleet that `names_knobs`."""
    knobs = (None if math.isnan(v) else v for v in fleet.point_knobs[row, place].tolist())
    return Setting(float(fleet.operating_points[row, place, 0]), *knobs)
