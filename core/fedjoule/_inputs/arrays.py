"""Build and change scenarios from Python, with the keys and the checks of the file."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedjoule._fleet.channel import Channel
from fedjoule._fleet.devices import Fleet, names_no_cell
from fedjoule._inputs.cells import BAND, PATH_LOSS, Channels
from fedjoule._inputs.device_table import DeviceTable, tabulate_fleet
from fedjoule._inputs.devices import build_fleet
from fedjoule._inputs.faults import Faults, unknown_key_message
from fedjoule._inputs.ids import check_ids, read_id
from fedjoule._inputs.keys import CELLS, CUBIC_ONLY, DEVICE, DEVICE_KEYS, FAULTY, POINTS
from fedjoule._inputs.limits import MAX_DEVICES
from fedjoule._inputs.presets import apply_boards
from fedjoule._inputs.quick_change import quickly_changed
from fedjoule._inputs.settings import FREE_TABLES, SECTION_OF, Settings
from fedjoule._types import Floats

_DEVICE_KEYS = ("id", *DEVICE_KEYS)


def new_fields(keys: Mapping[str, Any]) -> dict[str, Any]:
    faults = Faults("Scenario.from_arrays")
    settings, device_keys = _read_settings(keys, faults)
    settings.require_all()
    device_keys = {name: value for name, value in device_keys.items() if value is not None}
    table, channels = DeviceTable(), settings.channels()
    lengths = [len(value) for name, value in device_keys.items() if _is_per_device(name, value)]
    if "id" not in device_keys:
        _check_count(count := lengths[0] if lengths else 1, faults)
        table.ids = tuple(f"device-{row}" for row in range(count))
    _read_device_keys(device_keys, table, faults)
    apply_boards(table, faults)
    return settings.new_fields(channels, build_fleet(table, channels, faults))


def changed_fields(
    channel: Channel, cells: Mapping[str, Channel], devices: Fleet, keys: Mapping[str, Any]
) -> dict[str, Any]:
    settings, device_keys = _read_settings(keys, Faults("Scenario.replace"))
    old, fleet = Channels(channel, cells), None
    new = settings.channels(old)
    if not cells and CELLS not in keys and names_no_cell(devices):
        fleet = quickly_changed(devices, channel, new.default, device_keys)
    elif not (device_keys or settings.channel or CELLS in keys):
        fleet = devices
    if fleet is None:
        fleet = _rebuilt_fleet(old, devices, new, device_keys, settings.faults)
        if not (device_keys or (fleet.cell_number == 0).any()):
            for name in filter(keys.__contains__, BAND):
                settings.faults.add(name, "would change nothing: no device is on [channel]")
            settings.faults.raise_any()
        settings.require_channels(new, fleet)
    return settings.fields(new, fleet)


def _read_settings(keys: Mapping[str, Any], faults: Faults) -> tuple[Settings, dict[str, Any]]:
    settings, device_keys = Settings(faults), {}
    for name, value in keys.items():
        if hasattr(value, "__array__") and not isinstance(value, np.generic):
            value = np.asarray(value)[()]
        if name in SECTION_OF or name in FREE_TABLES:
            settings.read(name, value, name)
        elif name in _DEVICE_KEYS:
            device_keys[name] = value
        else:
            known = (*SECTION_OF, *FREE_TABLES, *_DEVICE_KEYS)
            faults.add(name, unknown_key_message(name, known))
    return settings, device_keys


def _rebuilt_fleet(
    old: Channels, devices: Fleet, new: Channels, keys: Mapping[str, Any], faults: Faults
) -> Fleet:
    table = tabulate_fleet(devices, old)
    dropped = set(keys)
    if dropped & {"distance", "gain"}:
        dropped |= {"distance", "gain"}
    for name in dropped:
        table.columns.pop(name, None)
        table.defaults.pop(name, None)
    _read_device_keys(keys, table, faults)
    for name, column in table.columns.items():
        if len(column) != len(table.ids):
            raise faults.fatal(name, "differs among the old devices. Give it for the new ones too")
    apply_boards(table, faults, given=keys)
    # Whoever has operating points now is measured, and has no use for cubic values.
    numbers = table.columns.get(POINTS, table.defaults.get(POINTS, math.nan))
    is_measured = ~np.isnan(numbers)
    for name in CUBIC_ONLY:
        if name in table.columns:
            table.columns[name] = np.where(is_measured, np.nan, table.columns[name])
        if keys.get(name) is not None and is_measured.all():
            faults.add(name, f"would change nothing: every device has {POINTS}")
    fleet = build_fleet(table, new, faults)
    if np.isnan(fleet.distance_meters).all():
        for name in PATH_LOSS:
            if getattr(old.default, name) not in (None, getattr(new.default, name)):
                faults.add(name, "would change nothing: no device has a distance")
    return fleet


def _read_device_keys(keys: Mapping[str, Any], table: DeviceTable, faults: Faults) -> None:
    if "id" in keys:
        ids = keys["id"] if _is_list(keys["id"]) else [keys["id"]]
        _check_count(len(ids), faults)
        table.ids = tuple(
            read_id(value, f"device {row + 1}, id", faults) for row, value in enumerate(ids)
        )
        check_ids(table.ids, table.place, faults)
    for name, value in keys.items():
        if name == "id" or value is None:
            continue
        if not _is_per_device(name, value):
            table.defaults[name] = table.read(name, value, name, faults)
        elif len(value) == len(table.ids):
            table.columns[name] = _read_column(name, value, table, faults)
        else:
            faults.add(
                name,
                f"has {len(value):,} values for {len(table.ids):,} devices. "
                "Give one value for all, or one for each id",
            )
            table.defaults[name] = FAULTY


def _read_column(name: str, values: Any, table: DeviceTable, faults: Faults) -> Floats:
    """None or NaN leaves a device without the key."""
    if not isinstance(values, np.ndarray) and set(map(type, values)) <= {float, int}:
        values = np.array(values)
    is_numeric = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiu"
    if name in DEVICE and is_numeric:
        column = np.array(values, dtype=np.float64)
        unread = np.flatnonzero(~DEVICE[name].accepts(column, True) & ~np.isnan(column)).tolist()
    else:
        column = np.full(len(values), np.nan)
        unread = [row for row, value in enumerate(values) if not _is_absent(name, value)]
    for row in unread:
        column[row] = table.read(name, values[row], f"{table.place(row)}, {name}", faults)
        faults.stop_if_swamped()
    return column


def _check_count(count: int, faults: Faults) -> None:
    if not 1 <= count <= MAX_DEVICES:
        raise faults.fatal("devices", f"there must be from 1 to {MAX_DEVICES:,}, not {count:,}")


def _is_list(value: object) -> bool:
    return isinstance(value, np.ndarray | Sequence) and not isinstance(value, str | bytes)


def _is_absent(name: str, value: Any) -> bool:
    if name == POINTS and _is_list(value):
        return len(value) == 0
    return value is None or (isinstance(value, float) and math.isnan(value))


def _is_per_device(name: str, value: Any) -> bool:
    if not _is_list(value) or name != POINTS:
        return _is_list(value)
    return len(value) > 0 and not _is_point(value[0])


def _is_point(value: Any) -> bool:
    if isinstance(value, Mapping):
        return True
    return (
        _is_list(value) and len(value) > 0 and isinstance(value[0], str | float | int | np.number)
    )
