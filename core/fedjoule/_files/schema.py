"""The JSON Schema of a scenario, made from the tables that the reader uses."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any, get_args

from fedjoule._inputs.boards import BOARDS
from fedjoule._inputs.cells import BAND, LINKS
from fedjoule._inputs.keys import (
    BOARD,
    CELL,
    CELLS,
    CHANNEL,
    CUBIC,
    DEVICE,
    JOB_WIDE,
    KNOB,
    LINK,
    POINT,
    POINTS,
    SPEED,
    TRAINING,
    VERSION,
    Key,
)
from fedjoule._inputs.limits import MAX_CELLS, MAX_DEVICES, MAX_ID_CHARACTERS, MAX_OPERATING_POINTS
from fedjoule._inputs.settings import CHOICES, NOT_REQUIRED
from fedjoule._model.scenario import AppKeys
from fedjoule._types import COMPRESSIONS, Objective
from fedjoule._units.quantities import TRAPS, UNITS, Kind

_NUMERAL = r"[-+−–]?\s?[.,]?[0-9][0-9.,'_\s]*([eE][-+−]?[0-9]+)?"
_NAME = {"type": "string", "pattern": r"\S"}


def scenario_schema() -> dict[str, Any]:
    """Draft 7, which is what editors read."""
    device = _references(DEVICE) | _references([POINTS, CELL, LINK, BOARD, SPEED])
    keys = (*TRAINING.values(), *CHANNEL.values(), *DEVICE.values(), *(POINT | KNOB).values())
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": f"fedjoule scenario, version {VERSION}",
        **_table(
            {
                "version": {
                    "description": "The format's version.",
                    "enum": [VERSION, str(VERSION)],
                },
                "training": _table(
                    _references([*TRAINING, *JOB_WIDE, *CHOICES]),
                    required=(k for k in TRAINING if k not in NOT_REQUIRED),
                ),
                "app": _table({k: _NAME | {"default": v} for k, v in asdict(AppKeys()).items()}),
                "channel": _table(_references(CHANNEL))
                | {"dependencies": {name: list(BAND) for name in BAND}},
                CELLS: {
                    "description": "The keys of [channel] for each further cell, by its name.",
                    "type": "object",
                    "maxProperties": MAX_CELLS,
                    "propertyNames": _NAME | {"maxLength": MAX_ID_CHARACTERS},
                    "additionalProperties": _table(_references(CHANNEL), required=BAND),
                },
                "policies": {
                    "description": "A table of options for each policy, by its name.",
                    "type": "object",
                    "additionalProperties": {"type": "object"},
                },
                "selection": {
                    "description": "A selector's name, or a table of its name and options.",
                    "anyOf": [
                        _NAME,
                        {"type": "object", "maxProperties": 0},
                        {"type": "object", "properties": {"name": _NAME}, "required": ["name"]},
                    ],
                },
                "defaults": _table(device) | _never_together(("distance", "gain")),
                "devices": {
                    "description": "May be left out when a CSV file gives the devices.",
                    "type": "array",
                    "minItems": 1,
                    "maxItems": MAX_DEVICES,
                    "items": _table(_references(["id"]) | device, required=["id"])
                    | _never_together(("distance", "gain"), *((POINTS, k) for k in CUBIC)),
                },
            },
            required=("training",),
        ),
        **_channel_where_needed(),
        "definitions": {
            **{key.name: _quantity(key) for key in keys},
            **{f"{kind}-text": _quantity_text(kind) for kind in UNITS},
            **_other_definitions(),
        },
    }


def _channel_where_needed() -> dict[str, Any]:
    """Unless the file has cells, or all its devices may be wired."""
    wired = {"required": [LINK]}
    return {
        "if": {
            "anyOf": [
                {"required": [CELLS]},
                {"required": ["defaults"], "properties": {"defaults": wired}},
                {"properties": {"devices": {"items": wired}}},
            ]
        },
        "else": {"required": ["channel"], "properties": {"channel": {"required": list(BAND)}}},
    }


def _other_definitions() -> dict[str, Any]:
    triple = {"type": "array", "items": list(_references(POINT).values())}
    point = [_table(_references(POINT | KNOB), POINT), triple | {"minItems": 3, "maxItems": 3}]
    return {
        "id": {
            "description": "The device's name, used once.",
            "type": ["string", "integer"],
            "pattern": r"\S",
            "maxLength": MAX_ID_CHARACTERS,
        },
        CELL: {
            "description": 'The name of a table under [cells]. By default "", which is [channel].',
            "type": ["string", "integer"],
        },
        LINK: {
            "description": "A wired device needs max_rate, and no radio keys.",
            "enum": list(LINKS),
            "default": "radio",
        },
        BOARD: _NAME
        | {
            "description": "A preset for idle power and operating points.",
            "examples": list(BOARDS),
        },
        "objective": {
            "description": "The energy that is minimised.",
            "enum": list(get_args(Objective)),
            "default": "above-idle",
        },
        "compression": {
            "description": 'How models are coded. By default "none", but "auto" under balanced.',
            "enum": list(COMPRESSIONS),
        },
        POINTS: {
            "description": f"A measured device's settings, in place of {', '.join(CUBIC)}.",
            "type": ["array", "string"],
            "pattern": "/.*/",
            "minItems": 1,
            "maxItems": MAX_OPERATING_POINTS,
            "items": {"anyOf": point},
        },
    }


def _table(properties: Mapping[str, Any], required: Iterable[str] = ()) -> dict[str, Any]:
    table = {"type": "object", "properties": properties, "additionalProperties": False}
    return table | ({"required": names} if (names := list(required)) else {})


def _references(names: Iterable[str]) -> dict[str, Any]:
    return {name: {"$ref": f"#/definitions/{name}"} for name in names}


def _never_together(*pairs: tuple[str, str]) -> dict[str, Any]:
    return {"not": {"anyOf": [{"required": list(pair)} for pair in pairs]}}


def _quantity(key: Key) -> dict[str, Any]:
    number: dict[str, Any] = {"type": "integer" if key.is_whole else "number"}
    number["minimum"] = max(key.low, key.bare_from)
    if key.bare_below <= key.high and math.isfinite(key.bare_below):
        number["exclusiveMaximum"] = key.bare_below
    elif math.isfinite(key.high):
        number["maximum"] = key.high
    forms = [number, {"$ref": f"#/definitions/{key.kind}-text"}]
    if key.name == "deadline":
        forms.append({"type": "string", "pattern": rf"^\s*{_NUMERAL}\s*[xX×]\s*$"})
    schema: dict[str, Any] = {"description": f"{key.meaning} For example {key.example}."}
    if key.default is not None and math.isfinite(key.default):
        schema["default"] = key.default
    return schema | {"anyOf": forms}


def _quantity_text(kind: Kind) -> dict[str, Any]:
    unit = f"({_unit_pattern(kind)})" if UNITS[kind] else ""
    parts = rf"|([0-9.]+\s?{unit}\s?)+" if kind == "time" else ""
    with_unit = rf"(\s*{unit})?" if unit else ""
    return {"type": "string", "pattern": rf"^\s*({_NUMERAL}{with_unit}{parts})\s*$"}


def _unit_pattern(kind: Kind) -> str:
    """As in `find_unit`, letter case is free wherever it cannot change the meaning."""
    alike = defaultdict(list)
    for symbol in UNITS[kind]:
        alike[symbol.lower()].append(symbol)
    choices = []
    for lower, symbols in alike.items():
        if len({UNITS[kind][symbol] for symbol in symbols}) > 1:
            choices += symbols
        else:
            choices.append("".join(map(_any_case, lower)))
    traps = "|".join(symbol for of_kind, symbol in TRAPS if of_kind == kind)
    return (rf"(?!({traps})\s*$)" if traps else "") + f"({'|'.join(choices)})"


def _any_case(char: str) -> str:
    if char == "μ":
        return "[μµ]"
    return f"[{char}{char.upper()}]" if char.isalpha() else char
