"""A setting, with the power and the speed that were measured at it."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from fedjoule._fleet.setting import KNOBS, NO_KNOBS, Knobs, Setting, knobs_of
from fedjoule._types import Floats


class _Triple(NamedTuple):
    frequency_hertz: float
    power_watts: float
    samples_per_second: float


class OperatingPoint(_Triple):
    """At `frequency_hertz` the whole board draws `power_watts`, and trains `samples_per_second`.

    It unpacks as those three. A point may also name the GPU's clock `gpu_frequency_hertz`, the
    memory's `memory_frequency_hertz`, the `cores` online, and each GPU's `power_limit_watts`.
    None leaves that knob to the operating system.
    """

    gpu_frequency_hertz: float | None = None
    memory_frequency_hertz: float | None = None
    cores: float | None = None
    power_limit_watts: float | None = None

    def __new__(
        cls,
        frequency_hertz: float,
        power_watts: float,
        samples_per_second: float,
        *,
        gpu_frequency_hertz: float | None = None,
        memory_frequency_hertz: float | None = None,
        cores: float | None = None,
        power_limit_watts: float | None = None,
    ) -> Self:
        point = tuple.__new__(cls, (frequency_hertz, power_watts, samples_per_second))
        knobs = gpu_frequency_hertz, memory_frequency_hertz, cores, power_limit_watts
        if knobs != NO_KNOBS:
            vars(point).update(knobs_of(Setting(frequency_hertz, *knobs)))
        return point

    @property
    def setting(self) -> Setting:
        """The values of all its knobs."""
        return Setting(self.frequency_hertz, *knobs_in(self))

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | vars(self)

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    __replace__ = _replace
    __hash__ = tuple.__hash__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple):
            return NotImplemented
        return tuple.__eq__(self, other) and knobs_in(self) == knobs_in(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"an OperatingPoint cannot be changed, so neither can its {name}")

    def __repr__(self) -> str:
        return f"OperatingPoint({', '.join(f'{k}={v!r}' for k, v in self._asdict().items())})"


def point_at(setting: Setting, power_watts: float, samples_per_second: float) -> OperatingPoint:
    knobs = knobs_of(setting)
    return OperatingPoint(setting.frequency_hertz, power_watts, samples_per_second, **knobs)


def knobs_in(point: object) -> Knobs:
    """A plain triple may stand for a point, and has none."""
    if not isinstance(point, OperatingPoint):
        return NO_KNOBS
    return (
        point.gpu_frequency_hertz,
        point.memory_frequency_hertz,
        point.cores,
        point.power_limit_watts,
    )


def has_knobs(points: Sequence[OperatingPoint]) -> bool:
    """Whether a table names knobs besides the CPU's clock. All its points name the same ones."""
    return len(points) > 0 and knobs_in(points[0]) != NO_KNOBS


def without_knobs(
    points: Sequence[OperatingPoint], names: Collection[str]
) -> tuple[OperatingPoint, ...]:
    """The table that holds where these knobs are left alone, and so run high under load.

    That is the points at which they are as they are at the fastest one.
    """
    fastest = max(points, key=lambda point: point.samples_per_second)
    cleared = dict.fromkeys(name for name in names if name in KNOBS)
    return tuple(
        point._replace(**cleared)
        for point in points
        if all(getattr(point, name) == getattr(fastest, name) for name in names)
    )


def pad_tables(tables: Sequence[Sequence[OperatingPoint]]) -> tuple[Floats, Floats]:
    """A fleet's `operating_points` and `point_knobs`, with a row for each table."""
    longest = max(map(len, tables), default=0)
    points = np.full((len(tables), longest, 3), np.nan)
    knobs = np.full((len(tables), longest * any(map(has_knobs, tables)), len(KNOBS)), np.nan)
    for row, table in enumerate(tables):
        if len(table):
            points[row, : len(table)] = table
        if has_knobs(table):
            knobs[row, : len(table)] = np.array(list(map(knobs_in, table)), dtype=np.float64)
    return points, knobs
