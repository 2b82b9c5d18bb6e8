"""Quantities given on the command line."""

from fedjoule._errors import InputError
from fedjoule._units.quantities import Kind, parse_quantity


def seconds_of(text: str, option: str) -> float:
    return _read(text, "time", option)


def bytes_of(text: str, option: str) -> int:
    return int(_read(text, "size", option)) // 8


def _read(text: str, kind: Kind, option: str) -> float:
    try:
        value = parse_quantity(text, kind)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if not 0 <= value < 1e18:
        raise InputError(f"{option}: {text!r} is out of range; give zero or more.")
    return value
