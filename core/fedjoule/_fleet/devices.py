"""Devices: one as a record, and many as NumPy columns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from fedjoule._fleet.operating_point import OperatingPoint, pad_tables, point_at
from fedjoule._fleet.setting import KNOBS, Setting
from fedjoule._types import Bools, Floats, Indices

_Array = TypeVar("_Array", bound=np.ndarray)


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

    def __eq__(self, other: object) -> bool:
        return self._values() == other._values() if isinstance(other, Device) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self) -> tuple[object, ...]:
        """With None for NaN, which is not equal to itself."""
        numbers = (None if math.isnan(v := getattr(self, name)) else v for name in COLUMNS)
        return self.id, tuple(self.operating_points), *numbers


COLUMNS = tuple(f.name for f in fields(Device) if f.name not in ("id", "operating_points"))
# What a run learns about a device beyond its specs.
_LEARNT = (
    "slowdown",
    "batches_per_step",
    "coded_update_bits",
    "least_update_bits",
    "download_bits",
    "coding_seconds",
)
_ARRAYS = (*COLUMNS, "operating_points", "point_knobs", "distance_meters", *_LEARNT)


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
    slowdown: Floats = field(default_factory=lambda: np.array(1.0))
    batches_per_step: Floats = field(default_factory=_unknown)
    coded_update_bits: Floats = field(default_factory=_unknown)
    least_update_bits: Floats = field(default_factory=_unknown)
    download_bits: Floats = field(default_factory=_unknown)
    coding_seconds: Floats = field(default_factory=_unknown)

    def __post_init__(self) -> None:
        self.__dict__.update({name: self._frozen(getattr(self, name)) for name in _ARRAYS})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickled arrays are writeable.
        self.__dict__.update(state)
        self.__dict__.pop("is_measured", None)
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
        points, knobs = pad_tables([device.operating_points for device in devices])
        columns = {name: np.array([getattr(d, name) for d in devices]) for name in COLUMNS}
        ids = tuple(device.id for device in devices)
        return cls(ids=ids, operating_points=points, point_knobs=knobs, **columns)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, row: int) -> Device:
        columns: dict[str, Any] = {name: float(getattr(self, name)[row]) for name in COLUMNS}
        return Device(id=self.ids[row], operating_points=self.points_of(row), **columns)

    def __iter__(self) -> Iterator[Device]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<Fleet of {len(self)} devices>"

    def take(self, rows: Sequence[int] | Indices) -> Self:
        """The devices in these `rows`, in this order."""
        rows = np.asarray(rows, dtype=np.intp)
        columns = {name: getattr(self, name)[rows] for name in _ARRAYS}
        return type(self)(ids=tuple(self.ids[row] for row in rows.tolist()), **columns)

    def with_columns(self, **columns: Floats | float) -> Self:
        """The same devices with these `columns` replaced, unchecked. A number stands for all."""
        if columns.keys() - _ARRAYS:
            changes: dict[str, Any] = columns
            return replace(self, **changes)
        # Only the new columns need freezing, which is most of the cost for a small fleet.
        fleet = object.__new__(type(self))
        vars(fleet).update({name: getattr(self, name) for name in ("ids", *_ARRAYS)})
        vars(fleet).update({name: self._frozen(values) for name, values in columns.items()})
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


def names_knobs(fleet: Fleet) -> bool:
    """Whether a point may name more than a CPU frequency, which then need not tell it apart."""
    return bool(0 < fleet.point_knobs.shape[1] == fleet.operating_points.shape[1])


def setting_of(fleet: Fleet, row: int, place: int) -> Setting:
    """That of one device's point, in a fleet that `names_knobs`."""
    knobs = (None if math.isnan(v) else v for v in fleet.point_knobs[row, place].tolist())
    return Setting(float(fleet.operating_points[row, place, 0]), *knobs)
