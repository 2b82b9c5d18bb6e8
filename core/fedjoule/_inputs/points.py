"""A measured device's table of operating points."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from fedjoule._errors import InputError
from fedjoule._fleet.operating_point import OperatingPoint, knobs_in
from fedjoule._fleet.setting import NO_KNOBS, Setting, describe_setting
from fedjoule._inputs.faults import Faults, shown, unknown_key_message
from fedjoule._inputs.keys import KNOB, POINT
from fedjoule._inputs.limits import MAX_OPERATING_POINTS
from fedjoule._units.numerals import DecimalMark
from fedjoule._units.quantities import format_quantity

Points: TypeAlias = tuple[OperatingPoint, ...]

_EXAMPLE = '{ frequency = "1.5 GHz", power = "4.9 W", samples_per_second = 5200 }'
_TEXT_EXAMPLE = "1.5 GHz / 4.9 W / 5200 | 2.4 GHz / 7.4 W / 6800"


def read_points(
    value: Any, place: str, faults: Faults, mark: DecimalMark = "point-first"
) -> Points | None:
    """Read a list of tables or of triples, or the text of a CSV cell. None after a fault."""
    before = len(faults)
    if isinstance(value, str):
        entries: Any = [_split_point(part) for part in value.replace("\n", "|").split("|")]
        if None in entries:
            faults.add(place, f"{shown(value)} is not a list of points like {_TEXT_EXAMPLE}")
            return None
    else:
        entries = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(entries, list | tuple) or not entries:
        faults.add(place, f"must be a list of one or more points like {_EXAMPLE}")
        return None
    points = [
        _read_point(entry, f"{place}, point {number}", faults, mark)
        for number, entry in enumerate(entries[: MAX_OPERATING_POINTS + 1], 1)
    ]
    sound = tuple(point for point in points if point is not None)
    for complaint in table_complaints(sound):
        faults.add(place, complaint)
    return sound if len(faults) == before else None


def table_complaints(points: Sequence[OperatingPoint]) -> list[str]:
    if len(points) > MAX_OPERATING_POINTS:
        return [f"has more than the limit of {MAX_OPERATING_POINTS:,} points"]
    settings = [Setting(point[0], *knobs_in(point)) for point in points]
    complaints = [
        f"{name} is in some points but not in point {[v is None for v in values].index(True) + 1}. "
        "Give it in all, or in none"
        for name, *values in zip(KNOB, *(setting[1:] for setting in settings), strict=True)
        if 0 < values.count(None) < len(values)
    ]
    for setting, count in Counter(settings).items():
        if count > 1:
            named = f"frequency {format_quantity(setting[0], 'frequency')}"
            if setting[1:] != NO_KNOBS:
                named = f"setting {describe_setting(setting)}"
            complaints.append(f"duplicate {named}. Keep one point for it")
    return complaints


def below_idle_message(power_watts: float, idle_watts: float) -> str:
    return (
        f"a power of {format_quantity(power_watts, 'power')} is below the idle_power of "
        f"{format_quantity(idle_watts, 'power')}. Give the whole board's power while it trains"
    )


def _split_point(text: str) -> dict[str, str] | None:
    """The three values, then any knobs as `name = value`, all between slashes."""
    parts = text.split("/")
    knobs = [part.partition("=") for part in parts[len(POINT) :]]
    if len(parts) < len(POINT) or not all(sign for _, sign, _ in knobs):
        return None
    return dict(zip(POINT, parts, strict=False)) | {name.strip(): v for name, _, v in knobs}


def _read_point(entry: Any, place: str, faults: Faults, mark: DecimalMark) -> OperatingPoint | None:
    if isinstance(entry, list | tuple) and len(entry) == len(POINT):
        knobs = {name: v for name, v in zip(KNOB, knobs_in(entry), strict=True) if v is not None}
        entry = dict(zip(POINT, entry, strict=True)) | knobs
    if not isinstance(entry, Mapping):
        faults.add(place, f"must be a table like {_EXAMPLE}")
        return None
    keys = POINT | KNOB
    for name in entry:
        if name not in keys:
            faults.add(f"{place}, {name}", unknown_key_message(name, keys))
    before, values = len(faults), {}
    for name, key in keys.items():
        if name in entry:
            try:
                values[key.field] = key.read(entry[name], mark=mark)
            except InputError as error:
                faults.add(f"{place}, {name}", str(error))
        elif name in POINT:
            faults.add(f"{place}, {name}", f"missing. Add {name} = {key.example}")
    return OperatingPoint(**values) if len(faults) == before else None
