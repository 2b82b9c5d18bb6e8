"""Write scenarios: exactly, as JSON-safe data, or readably, as a TOML file."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fedjoule._files.text import PathLike, replacing
from fedjoule._fleet.channel import Channel
from fedjoule._inputs.cells import Channels
from fedjoule._inputs.device_table import DeviceTable, tabulate_fleet
from fedjoule._inputs.faults import printable
from fedjoule._inputs.keys import (
    CELL,
    CELLS,
    CHANNEL,
    DEVICE,
    JOB_WIDE,
    KNOB,
    LINK,
    POINT,
    POINTS,
    RADIO_ONLY,
    TRAINING,
    VERSION,
    Key,
)
from fedjoule._model.scenario import Scenario
from fedjoule._units.quantities import UNITS, Unit, format_quantity

_WRITTEN_DIGITS = 12


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """The scenario in the file's schema, in SI units. Only its `history` is left out."""
    return _to_document(scenario, _device_table(scenario), _exact)


def write_scenario(
    scenario: Scenario, path: PathLike, notes: Mapping[str, str] | None = None, heading: str = ""
) -> None:
    """Write a scenario file with readable units, to 12 significant digits.

    `notes` become trailing comments, such as "measured" or "assumed". Their keys are paths:
    "channel.noise", "cells.<name>.noise", "defaults.samples" or "devices.<id>.gain". A note on a
    default follows the key to each device that it is written on. A noted key is written even where
    it has its built-in value, unless that is "no limit". `heading` is a comment at the top.
    """
    notes = notes or {}
    table = _device_table(scenario)
    _make_room_for_notes(table, notes)
    document = _to_document(scenario, table, _readable)
    with replacing(path) as file:
        file.writelines(f"# {printable(line)}\n" for line in heading.splitlines())
        file.writelines(f"{line}\n" for line in _toml_lines(document, notes))


def _device_table(scenario: Scenario) -> DeviceTable:
    return tabulate_fleet(scenario.devices, Channels(scenario.channel, scenario.cells))


def _make_room_for_notes(table: DeviceTable, notes: Mapping[str, str]) -> None:
    for path in notes:
        name = path.rpartition(".")[2]
        built_in = DEVICE[name].default if name in DEVICE else None
        if built_in is not None and math.isfinite(built_in) and name not in table.columns:
            table.defaults.setdefault(name, float(built_in))
        if path.startswith("devices.") and name in table.defaults:
            table.columns[name] = np.full(len(table.ids), table.defaults.pop(name))
            if name in RADIO_ONLY:
                table.columns[name][table.lacks_radio()] = np.nan


def _to_document(
    scenario: Scenario, table: DeviceTable, spell: Callable[[Key, float], Any]
) -> dict[str, Any]:
    point_tables, cell_names = list(table.point_tables), list(table.cell_names)

    def entry(name: str, value: float) -> Any:
        if name in (CELL, LINK):
            return cell_names[int(value)] if name == CELL else "wired"
        if name != POINTS:
            return spell(DEVICE[name], value)
        return [
            {
                key.name: spell(key, given)
                for key in (POINT | KNOB).values()
                if (given := getattr(point, key.field)) is not None
            }
            for point in point_tables[int(value)]
        ]

    multiple = scenario.deadline_multiple
    training = {
        "rounds": int(scenario.rounds),
        "local_steps": int(scenario.local_steps),
        "deadline": spell(TRAINING["deadline"], float(scenario.deadline_seconds))
        if multiple is None
        else f"{float(multiple)!r}x",
    }
    for name, key in TRAINING.items():
        if name not in training and (value := getattr(scenario, key.field)) is not None:
            training[name] = spell(key, float(value))
    if scenario.compression is not None:
        training["compression"] = scenario.compression
    defaults: dict[str, Any] = {}
    devices: list[dict[str, Any]] = [{"id": device_id} for device_id in table.ids]
    for name in (CELL, LINK, *DEVICE, POINTS):
        if name in table.defaults:
            (training if name in JOB_WIDE else defaults)[name] = entry(name, table.defaults[name])
        elif name in table.columns:
            for device, value in zip(devices, table.columns[name].tolist(), strict=True):
                if math.isfinite(value):
                    device[name] = entry(name, value)
    cells = {name: _channel_keys(channel, spell) for name, channel in scenario.cells.items()}
    return {
        "version": VERSION,
        "training": training | {"objective": scenario.objective},
        "app": asdict(scenario.app),
        **({"channel": keys} if (keys := _channel_keys(scenario.channel, spell)) else {}),
        **({CELLS: cells} if cells else {}),
        **_option_tables(scenario),
        **({"defaults": defaults} if defaults else {}),
        "devices": devices,
    }


def _channel_keys(channel: Channel, spell: Callable[[Key, float], Any]) -> dict[str, Any]:
    return {
        name: spell(key, float(value))
        for name, key in CHANNEL.items()
        if (value := getattr(channel, key.field)) not in (None, key.default)
        and not math.isnan(value)
    }


def _option_tables(scenario: Scenario) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    if scenario.policy_options:
        tables["policies"] = {name: dict(each) for name, each in scenario.policy_options.items()}
    if scenario.selector != "all" or scenario.selector_options:
        tables["selection"] = {"name": scenario.selector, **scenario.selector_options}
    return copy.deepcopy(tables)


def _exact(key: Key, value: float) -> float | str:
    if not key.needs_unit(value):
        return value
    return f"{value!r} {next(name for name, unit in UNITS[key.kind].items() if unit == Unit())}"


def _readable(key: Key, value: float) -> float | str:
    if key.kind not in ("number", "fraction"):
        return format_quantity(value, key.kind, _WRITTEN_DIGITS)
    return int(value) if value.is_integer() else float(f"{value:.{_WRITTEN_DIGITS}g}")


def _assignment(name: str, value: Any) -> str:
    import tomli_w

    return tomli_w.dumps({name: value}).rstrip("\n")


def _toml_lines(document: Mapping[str, Any], notes: Mapping[str, str]) -> Iterator[str]:
    def lines(table: Mapping[str, Any], *prefixes: str) -> Iterator[str]:
        for name, value in table.items():
            found = [notes[path] for prefix in prefixes if (path := f"{prefix}.{name}") in notes]
            comment = f"  # {printable(found[0])}" if found else ""
            if name != POINTS:
                yield _assignment(name, value) + comment
                continue
            yield f"{name} = [{comment}"
            for point in value:
                yield f"  {{ {', '.join(_assignment(*item) for item in point.items())} }},"
            yield "]"

    yield _assignment("version", document["version"])
    for section, content in document.items():
        if section in ("policies", "selection"):
            yield "\n" + _assignment(section, content)
        elif section == CELLS:
            for name, keys in content.items():
                yield "\n" + _assignment(CELLS, {name: {}})
                yield from lines(keys, f"{CELLS}.{name}")
        elif section == "devices":
            for device in content:
                yield "\n[[devices]]"
                yield from lines(device, f"devices.{device['id']}", "defaults", "training")
        elif section != "version":
            yield f"\n[{section}]"
            yield from lines(content, section, "defaults")
