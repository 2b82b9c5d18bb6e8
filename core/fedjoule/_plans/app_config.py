"""The config that a plan gives the app on each device."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from fedjoule._errors import PolicyError

AppConfig: TypeAlias = Mapping[str, Any]


def copied_config(config: object, count: int) -> tuple[AppConfig, ...] | None:
    """One table of plain Python values for each device. The verifier judges the values."""
    if config is None:
        return None
    tables = [config] * count if isinstance(config, Mapping) else config
    if not isinstance(tables, Sequence) or not all(isinstance(t, Mapping) for t in tables):
        raise PolicyError(f"config must be a dict, or a list of dicts, not {reprlib.repr(config)}")
    if len(tables) != count:
        raise PolicyError(
            f"config has {len(tables)} dicts; give one dict, or {count}: one for each device"
        )
    return tuple({key: _plain(value) for key, value in table.items()} for table in tables)


def config_complaint(table: object) -> str | None:
    """Why Flower's `ConfigRecord`, or the ledger, could not hold this table."""
    if not isinstance(table, Mapping):
        return f"its config is {reprlib.repr(table)}, not a dict"
    for key, value in table.items():
        if not isinstance(key, str):
            return f"its config has the key {reprlib.repr(key)}, which is not text"
        items = value if type(value) is list else [value]
        if len(set(map(type, items))) > 1 or not all(map(_is_scalar, items)):
            return (
                f"its config's {key!r} is {reprlib.repr(value)}; give text, a boolean, a finite "
                "number of up to 64 bits, or a list of one of these"
            )
    return None


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [item.item() if isinstance(item, np.generic) else item for item in value]
    return value


def _is_scalar(value: object) -> bool:
    if type(value) is int:
        return -(2**63) <= value < 2**63
    return math.isfinite(value) if type(value) is float else type(value) in (bool, str)
