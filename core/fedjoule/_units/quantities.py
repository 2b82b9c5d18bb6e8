"""Quantities with units: "2 GHz" to hertz, and back."""

import math
import numbers
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fedjoule._errors import InputError
from fedjoule._units.numerals import DecimalMark, plain_text, split_numeral

Kind: TypeAlias = Literal[
    "frequency", "power", "time", "size", "rate", "energy", "gain", "distance", "flops",
    "fraction", "number",
]  # fmt: skip

_MAX_CHARACTERS = 100


class Unit(NamedTuple):
    """Worth `factor` × 10^`exponent` SI units. The exponent is applied in decimal, so that
    2000 MHz and 2 GHz are the same float."""

    exponent: int = 0
    factor: float = 1.0
    is_decibel: bool = False

    def from_decibels(self, decibels: Any) -> Any:
        with np.errstate(over="ignore", under="ignore"):
            return np.power(10.0, (decibels + 10 * self.exponent) / 10)


_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "K": 3, "k": 3}
_PREFIXES |= {"M": 6, "G": 9, "T": 12}
_PREFIX_WORDS = {"u": "micro", "m": "milli", "k": "kilo", "M": "mega", "G": "giga"}


def _family(
    symbols: str, prefixes: str = "", words: str = "", factor: float = 1
) -> dict[str, Unit]:
    units = dict.fromkeys((*symbols.split(), *words.split()), Unit(0, factor))
    for prefix in prefixes:
        unit = Unit(_PREFIXES[prefix], factor)
        units |= {prefix + symbol: unit for symbol in symbols.split()}
        if prefix in _PREFIX_WORDS:
            units |= {_PREFIX_WORDS[prefix] + word: unit for word in words.split()}
    return units


_SIZES = {
    **_family("bit bits b", "kKMG", "bit bits"),
    **_family("B byte bytes", "kKMG", "byte bytes", factor=8),
    **{
        f"{prefix}i{symbol}": Unit(0, bits * 1024.0**power)
        for power, prefix in enumerate("KMG", 1)
        for symbol, bits in (("B", 8), ("bit", 1), ("b", 1))
    },
}
UNITS: Mapping[Kind, Mapping[str, Unit]] = {
    "frequency": _family("Hz", "kMG", "hertz"),
    "power": {
        **_family("W", "fpnuμmk", "watt watts"),
        "dBm": Unit(-3, is_decibel=True),
        "dBW": Unit(is_decibel=True),
    },
    "time": {
        **_family("s sec secs", "uμm", "second seconds"),
        **_family("min mins m minute minutes", factor=60),
        **_family("h hr hrs hour hours", factor=3600),
        **_family("d day days", factor=86400),
    },
    "size": _SIZES,
    "rate": {
        **{f"{symbol}/s": unit for symbol, unit in _SIZES.items()},
        **_family("bps", "kKMG"),
        **_family("Bps", "kKMG", factor=8),
        "mbps": Unit(6),
        "gbps": Unit(9),
    },
    "energy": {**_family("J", "uμmkM", "joule joules"), **_family("Wh", "mk", factor=3600)},
    "gain": {"dB": Unit(is_decibel=True), **_family("linear ratio")},
    "distance": {
        **_family("m", "ck", "metre metres meter meters"),
        **_family("ft foot feet", factor=0.3048),
    },
    "flops": _family("FLOP FLOPs", "kMGT"),
    "fraction": {"%": Unit(-2)},
    "number": {},
}
# The units that we write, smallest first.
WRITTEN_UNITS: Mapping[Kind, tuple[str, ...]] = {
    "frequency": ("Hz", "kHz", "MHz", "GHz"),
    "power": ("uW", "mW", "W", "kW"),
    "time": ("us", "ms", "s"),
    "size": ("bit", "kbit", "Mbit", "Gbit"),
    "rate": ("bit/s", "kbit/s", "Mbit/s", "Gbit/s"),
    "energy": ("uJ", "mJ", "J", "kJ", "MJ"),
    "gain": (),
    "distance": ("m", "km"),
    "flops": ("FLOP", "kFLOP", "MFLOP", "GFLOP", "TFLOP"),
    "fraction": (),
    "number": (),
}
_ADVICE: Mapping[Kind, str] = {
    "frequency": "Hz, kHz, MHz or GHz",
    "power": "W, mW or dBm",
    "time": "ms, s, min, h or d",
    "size": "kbit, Mbit, kB, MB or MiB",
    "rate": "kbit/s, Mbit/s or MB/s",
    "energy": "J, kJ, mWh or Wh",
    "gain": "dB, or a plain ratio",
    "distance": "m, km or ft",
    "flops": "FLOP, MFLOP or GFLOP",
    "fraction": "%, or a plain number",
    "number": "a plain number",
}
TRAPS: Mapping[tuple[Kind, str], str] = {
    ("power", "MW"): "MW is megawatts, a billion times mW. Write mW for milliwatts",
    ("power", "mw"): "it could be mW (milliwatts) or MW (megawatts). Write mW for milliwatts",
    ("power", "Mw"): "it could be mW (milliwatts) or MW (megawatts). Write mW for milliwatts",
    ("power", "dB"): "dB is a ratio, not a power. Write dBm or dBW",
    ("frequency", "mHz"): "mHz is millihertz. Write MHz for megahertz",
    ("energy", "MWh"): "MWh is megawatt-hours. Write mWh for milliwatt-hours",
    ("energy", "mAh"): "mAh is a charge. Multiply it by the battery's volts, and write mWh",
}
_TIME_PART = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([^\W\d]+) ?")


@lru_cache(maxsize=256)
def find_unit(symbol: str, kind: Kind) -> Unit:
    """Letter case is free wherever it cannot change the meaning."""
    symbol = plain_text(symbol).replace(" ", "")
    units = UNITS[kind]
    if symbol in units:
        return units[symbol]
    if trap := TRAPS.get((kind, symbol)):
        raise InputError(f"the unit {symbol} is refused: {trap}")
    # Only ASCII changes case: a capital μ looks like M.
    lower = "".join(char.lower() if char.isascii() else char for char in symbol)
    alike = {unit: name for name, unit in units.items() if name.lower() == lower}
    if len(alike) == 1:
        return next(iter(alike))
    if alike:
        cause = "b is bits and B is bytes" if kind in ("size", "rate") else "m is milli and M mega"
        choices = " or ".join(list(alike.values())[:2])
        raise InputError(f"the unit {symbol} is ambiguous: {cause}. Write {choices}")
    of_kind = "here" if kind in ("fraction", "number") else f"of {kind}"
    raise InputError(f"{symbol[:20]!r} is not a unit {of_kind}. Use {_ADVICE[kind]}")


def read_quantity(
    value: object, kind: Kind, assumed: Unit | None = None, mark: DecimalMark = "point-first"
) -> tuple[float, bool]:
    """The value in SI units, and whether it had a unit: its own, or else the `assumed` one."""
    if isinstance(value, str):
        return _read_text(value, kind, assumed, mark)
    # NumPy passes a timedelta off as an integer, whatever its unit.
    if isinstance(value, bool | np.timedelta64) or not isinstance(
        value, float | int | numbers.Real
    ):
        raise InputError(f"expected a number or text, not {describe_type(value)}")
    try:
        return float(value), False
    except OverflowError:
        raise InputError("the number is too large") from None


def parse_quantity(value: object, kind: Kind) -> float:
    """A string with a unit, or a number in SI units, as a finite number in SI units."""
    number, has_unit = read_quantity(value, kind)
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a finite number")
    if not has_unit and (
        (kind == "frequency" and 0 < number < 1e3) or (kind in ("gain", "power") and number < 0)
    ):
        raise InputError(missing_unit_message(number, kind))
    return number


def missing_unit_message(number: float, kind: Kind) -> str:
    plain = f"{number:.12g}"
    if kind == "gain":
        return (
            f"{plain} without a unit is ambiguous: a bare gain is a plain ratio, such as 1e-9. "
            f'For decibels write "{-abs(number):.12g} dB"'
        )
    si_unit = next(name for name, unit in UNITS[kind].items() if unit == Unit())
    return (
        f"{plain} without a unit is ambiguous: it would be {plain} {si_unit}. "
        f"Add the unit: {_ADVICE[kind]}"
    )


def format_quantity(value: float, kind: Kind, digits: int = 4) -> str:
    """Write an SI value with the unit that suits its size, to `digits` significant digits."""
    if value > 0 and math.isfinite(value):
        if kind == "gain":
            return f"{10 * math.log10(value):.{digits}g} dB"
        if kind == "power" and value < 1e-6:
            return f"{10 * math.log10(value) + 30:.{digits}g} dBm"
    size = abs(float(f"{value:.{digits}g}"))
    scales = {name: 10.0 ** UNITS[kind][name].exponent for name in WRITTEN_UNITS[kind]}
    if not scales:
        return _digits(value, digits)
    fitting = [n for n, scale in scales.items() if scale <= (size if 0 < size < math.inf else 1)]
    name = fitting[-1] if fitting else WRITTEN_UNITS[kind][0]
    return f"{_digits(value / scales[name], digits)} {name}"


def describe_type(value: object) -> str:
    """Name a value's type as the author of a file would."""
    names = {bool: "true or false", list: "a list", dict: "a table", str: "text"}
    names |= {int: "a number", float: "a number", type(None): "nothing"}
    return names.get(type(value), f"a {type(value).__name__}")


def _digits(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10**digits - 1 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def _read_text(raw: str, kind: Kind, assumed: Unit | None, mark: DecimalMark) -> tuple[float, bool]:
    if len(raw := raw.strip()) > _MAX_CHARACTERS:
        raise InputError(f"{raw[:20]!r}... is too long for a number")
    text = plain_text(raw)
    if (parts := split_numeral(text, mark)) is None:
        with_unit = "" if kind in ("fraction", "number") else f" and a unit: {_ADVICE[kind]}"
        raise InputError(f"{raw!r} is not a number. Write digits{with_unit}")
    numeral, symbol = parts
    if kind == "time" and any(map(str.isdigit, symbol)):
        return _add_up_time(text), True
    unit = find_unit(symbol, kind) if symbol else assumed
    if unit is None:
        return float(numeral), False
    if unit.is_decibel:
        return float(unit.from_decibels(float(numeral))), True
    mantissa, _, exponent = numeral.partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + unit.exponent}") * unit.factor, True


def _add_up_time(text: str) -> float:
    """A time in parts, as in 1h30m. Each part must have a smaller unit than the one before."""
    parts = _TIME_PART.findall(text)
    units = [] if _TIME_PART.sub("", text) else [find_unit(name, "time") for _, name in parts]
    seconds = [unit.factor * 10.0**unit.exponent for unit in units]
    if not seconds or seconds != sorted(set(seconds), reverse=True):
        raise InputError(f'{text!r} is not a clear time. Write it like "90 s" or "1h30m"')
    return sum(float(count) * each for (count, _), each in zip(parts, seconds, strict=True))
