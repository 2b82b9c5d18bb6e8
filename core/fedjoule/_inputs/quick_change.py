"""Change a few of a fleet's columns without building it again, as a sweep does at each point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fedjoule._errors import InputError
from fedjoule._fleet.channel import Channel
from fedjoule._fleet.devices import Fleet
from fedjoule._inputs.keys import CUBIC_ONLY, DEVICE, FAULTY, Key
from fedjoule._types import Floats


def quickly_changed(
    fleet: Fleet, old: Channel, new: Channel, keys: Mapping[str, Any]
) -> Fleet | None:
    """None unless the change is plainly sound. The full checks then decide, and say why."""
    columns: dict[str, Floats | float] = {}
    for name, value in keys.items():
        is_tied_to_points = name in CUBIC_ONLY or name == "idle_power"
        if name not in DEVICE or (is_tied_to_points and fleet.is_measured.any()):
            return None
        if (column := _sound_values(DEVICE[name], value, len(fleet))) is None:
            return None
        columns[DEVICE[name].field] = column
    if keys.keys() & {"min_power", "max_power"}:
        lowest = columns.get("min_power_watts", fleet.min_power_watts)
        if np.any(lowest > columns.get("max_power_watts", fleet.max_power_watts)):
            return None
    if "distance" in keys or _path_loss(old) != _path_loss(new):
        if "gain" in keys or not ("distance" in keys or _has_distances(fleet, old)):
            return None
        distance = columns.get("distance_meters", fleet.distance_meters)
        if (gain := _sound_gain(new, np.broadcast_to(distance, len(fleet)))) is None:
            return None
        columns["gain"] = gain
    elif "gain" in keys:
        columns["distance_meters"] = np.nan
    return fleet.with_columns(**columns) if columns else fleet


def _sound_values(key: Key, value: Any, count: int) -> Floats | float | None:
    if isinstance(value, list | tuple) and set(map(type, value)) <= {float, int}:
        value = np.array(value)
    if not isinstance(value, np.ndarray):
        try:
            return key.read(value)
        except InputError:
            return None
    if value.shape != (count,) or value.dtype.kind not in "fiu":
        return None
    column = value.astype(np.float64)
    return column if key.accepts(column, is_bare=True).all() else None


def _path_loss(channel: Channel) -> tuple[float | None, float | None]:
    return channel.reference_gain, channel.path_loss_exponent


def _gain_at(channel: Channel, distance_meters: Floats) -> Floats:
    assert channel.reference_gain is not None and channel.path_loss_exponent is not None
    return channel.reference_gain * distance_meters**-channel.path_loss_exponent


def _has_distances(fleet: Fleet, channel: Channel) -> bool:
    """Whether every gain still comes from a distance."""
    if None in _path_loss(channel):
        return False
    return bool((_gain_at(channel, fleet.distance_meters) == fleet.gain).all())


def _sound_gain(channel: Channel, distance_meters: Floats) -> Floats | None:
    if None in _path_loss(channel) or FAULTY in _path_loss(channel):
        return None
    gain = _gain_at(channel, distance_meters)
    return gain if DEVICE["gain"].low <= gain.min() and gain.max() <= DEVICE["gain"].high else None
