"""Radios speak in dBm."""

import math

from fedjoule import InputError
from fedjoule._inputs import DEVICE


def to_watts(dbm: float) -> float:
    return 1e-3 * 10 ** (dbm / 10)


def to_dbm(watts: float) -> float:
    return 10 * math.log10(watts * 1e3)


def parse_power_watts(value: str | float, key: str) -> float:
    """By a scenario's rules, under which a bare 20 could be watts or dBm, and is refused."""
    try:
        return DEVICE["max_power"].read(value)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def downlink_gain(signal_dbm: float, sender_watts: float) -> float | None:
    """What we hear over what was sent; None for the 0 and -256 that drivers give as "unknown"."""
    return min(to_watts(signal_dbm) / sender_watts, 1.0) if -160 < signal_dbm < 0 else None
