"""Read scenarios, from a TOML file or from the same structure in memory."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedjoule._errors import InputError
from fedjoule._files.device_list import read_device_list
from fedjoule._files.text import PathLike
from fedjoule._files.toml import read_toml
from fedjoule._inputs.device_table import DeviceTable
from fedjoule._inputs.devices import build_fleet
from fedjoule._inputs.faults import Faults, shown, unknown_key_message
from fedjoule._inputs.ids import check_ids, read_id
from fedjoule._inputs.keys import DEVICE_KEYS, JOB_WIDE, VERSION
from fedjoule._inputs.limits import MAX_DEVICES
from fedjoule._inputs.presets import apply_boards
from fedjoule._inputs.settings import FREE_TABLES, SECTION_OF, Settings
from fedjoule._model.scenario import Scenario, scenario_from_fields
from fedjoule._units.quantities import describe_type

_SECTIONS = {
    section: (*(name for name, home in SECTION_OF.items() if home == section), *shared)
    for section, shared in (
        ("training", JOB_WIDE),
        ("app", ()),
        ("channel", ()),
        ("defaults", DEVICE_KEYS),
    )
}
_TOP_LEVEL = ("version", *_SECTIONS, *FREE_TABLES, "devices")


def load_scenario(path: PathLike, devices: PathLike | None = None) -> Scenario:
    """Read the scenario at `path`. `devices` is a CSV file whose rows replace its devices.

    Raises InputError, with every fault of both files.
    """
    faults = Faults(os.fspath(path))
    return _read_scenario(read_toml(path, faults), faults, devices)


def scenario_from_dict(data: Mapping[str, Any], source: str) -> Scenario:
    """The inverse of `scenario_to_dict`. `source` names the data in messages."""
    faults = Faults(source)
    if not isinstance(data, Mapping):
        raise faults.fatal("", f"a scenario must be a table, not {describe_type(data)}")
    return _read_scenario(data, faults, None)


def _read_scenario(data: Mapping[str, Any], faults: Faults, devices: PathLike | None) -> Scenario:
    _check_version(data.get("version", VERSION), faults)
    settings, table = Settings(faults), DeviceTable()
    for name, value in data.items():
        if name in FREE_TABLES:
            settings.read(name, value, name)
        elif name not in _TOP_LEVEL:
            faults.add(str(name), _stray_key_message(name, _TOP_LEVEL))
    # [defaults] comes last, so it overrides [training].
    for section in _SECTIONS:
        _read_section(section, data.get(section, {}), settings, table)
    settings.require_all()
    channels = settings.channels()
    if devices is None:
        _read_devices(data.get("devices", []), table, faults)
        apply_boards(table, faults)
        return scenario_from_fields(
            settings.new_fields(channels, build_fleet(table, channels, faults))
        )
    list_faults = Faults(os.fspath(devices))
    try:
        read_device_list(devices, table, list_faults, has_cells=bool(channels.cells))
        apply_boards(table, list_faults)
        fleet = build_fleet(table, channels, list_faults)
    except InputError:
        faults.absorb(list_faults)
        raise faults.error() from None
    faults.absorb(list_faults)
    return scenario_from_fields(settings.new_fields(channels, fleet))


def _check_version(version: object, faults: Faults) -> None:
    if type(version) is int and version > VERSION:
        raise faults.fatal(
            "version",
            f"this fedjoule reads version {VERSION}, not {shown(version)}. Upgrade fedjoule",
        )
    if isinstance(version, bool) or version not in (VERSION, str(VERSION)):
        faults.add("version", f"must be {VERSION}, not {shown(version)}")


def _read_section(section: str, content: object, settings: Settings, table: DeviceTable) -> None:
    faults = settings.faults
    if not isinstance(content, Mapping):
        faults.add(section, f"must be a table, headed [{section}], not {describe_type(content)}")
        return
    for name, value in content.items():
        place = f"{section}.{name}"
        if name not in _SECTIONS[section]:
            faults.add(place, _stray_key_message(name, _SECTIONS[section]))
        elif name in SECTION_OF:
            settings.read(name, value, place)
        else:
            table.defaults[name] = table.read(name, value, place, faults)


def _read_devices(entries: object, table: DeviceTable, faults: Faults) -> None:
    if not isinstance(entries, list) or not all(isinstance(entry, Mapping) for entry in entries):
        raise faults.fatal("devices", "must be a list of tables. Head each device [[devices]]")
    if not entries:
        raise faults.fatal(
            "devices", "there are none. Add [[devices]] tables, or give a CSV file with --devices"
        )
    if len(entries) > MAX_DEVICES:
        raise faults.fatal("devices", f"there are more than the limit of {MAX_DEVICES:,}")
    table.ids = tuple(
        read_id(entry.get("id", ""), f"device {row + 1}, id", faults)
        for row, entry in enumerate(entries)
    )
    check_ids(table.ids, table.place, faults)
    for row, entry in enumerate(entries):
        faults.stop_if_swamped()
        place = table.place(row)
        for name, value in entry.items():
            if name in DEVICE_KEYS:
                if name not in table.columns:
                    table.columns[name] = np.full(len(entries), np.nan)
                table.columns[name][row] = table.read(name, value, f"{place}, {name}", faults)
            elif name != "id":
                faults.add(f"{place}, {name}", _stray_key_message(name, ("id", *DEVICE_KEYS)))


def _stray_key_message(name: object, known: tuple[str, ...]) -> str:
    if name == "id":
        return "this key belongs in a [[devices]] table"
    for section, names in _SECTIONS.items():
        if name in names:
            return f"this key belongs in [{section}]"
    return unknown_key_message(name, known)
