"""Devices: one as a record, and many as NumPy columns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fedjoule._types import Bools, Floats, Indices


class OperatingPoint(NamedTuple):
    """One measured CPU setting. The power is the whole board's, while it trains."""

    frequency_hertz: float
    power_watts: float
    samples_per_second: float


@dataclass(frozen=True, kw_only=True)
class Device:
    """One device, in SI units.

    A measured device has `operating_points`. Any other follows the paper's cubic law, and has
    `flops_per_sample`, `flops_per_cycle`, `max_frequency_hertz` and `capacitance`. The values of
    the kind that it is not are NaN.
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
    operating_points: tuple[OperatingPoint, ...] = ()


COLUMNS = tuple(f.name for f in fields(Device) if f.name not in ("id", "operating_points"))


@dataclass(frozen=True, eq=False, kw_only=True)
class Fleet:
    """Devices as read-only columns, named as the fields of `Device` are.

    `operating_points` has the shape (devices, points, 3), with the fields of `OperatingPoint` on
    its last axis. Short tables are padded with NaN at the end; a cubic device's row is all NaN.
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

    def __post_init__(self) -> None:
        # Read-only, so that a policy cannot bend the limits that its plan is verified against.
        for name in (*COLUMNS, "operating_points"):
            column = np.asarray(getattr(self, name), dtype=np.float64)
            shape = (len(self), *column.shape[1:])
            object.__setattr__(self, name, np.broadcast_to(column, shape))

    @classmethod
    def from_devices(cls, devices: Sequence[Device]) -> Self:
        """Gather records into columns."""
        longest = max((len(device.operating_points) for device in devices), default=0)
        points = np.full((len(devices), longest, 3), np.nan)
        for row, device in enumerate(devices):
            if device.operating_points:
                points[row, : len(device.operating_points)] = device.operating_points
        columns = {name: np.array([getattr(d, name) for d in devices]) for name in COLUMNS}
        return cls(ids=tuple(d.id for d in devices), operating_points=points, **columns)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, row: int) -> Device:
        columns: dict[str, Any] = {name: float(getattr(self, name)[row]) for name in COLUMNS}
        table = self.operating_points[row].tolist()
        points = tuple(OperatingPoint(*point) for point in table if not math.isnan(point[0]))
        return Device(id=self.ids[row], operating_points=points, **columns)

    def __iter__(self) -> Iterator[Device]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<Fleet of {len(self)} devices>"

    def take(self, rows: Sequence[int] | Indices) -> Self:
        """The devices in these rows, in this order."""
        rows = np.asarray(rows, dtype=np.intp)
        columns = {name: getattr(self, name)[rows] for name in (*COLUMNS, "operating_points")}
        return type(self)(ids=tuple(self.ids[row] for row in rows.tolist()), **columns)

    @cached_property
    def is_measured(self) -> Bools:
        """Which devices have operating points."""
        measured: Bools = ~np.isnan(self.operating_points[:, :1, 0]).all(axis=1)
        return measured
