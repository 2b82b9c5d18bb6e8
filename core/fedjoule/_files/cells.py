"""Turn a column of CSV cells into numbers in bulk.

The bulk path takes only the cells that it is sure of. `Key.read` decides the rest, one at a time,
so both give the same value for any cell.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import repeat
from operator import add

import numpy as np

from fedjoule._errors import InputError
from fedjoule._inputs.keys import FAULTY, Key
from fedjoule._types import Floats
from fedjoule._units.numerals import DecimalMark
from fedjoule._units.quantities import Unit, find_unit

_MANY_CELLS = 1000
_NUMERAL_CHARACTERS = "0123456789.+-eE"
_DROP_NUMERALS = str.maketrans("", "", _NUMERAL_CHARACTERS + "\n")
_POINT_OR_THOUSANDS = re.compile(r"\.[0-9]{3}(?<![0-9]{4}\....)(?![0-9eE])")
_BEFORE_THREE_DIGITS = re.compile(r"[.,][0-9]{3}(?![0-9])")


def _sure_decimal(mark: str) -> re.Pattern[str]:
    """A mark that cannot separate thousands, by the digits before it or after it.

    Only decibels can be negative, and never by thousands.
    """
    m = re.escape(mark)
    return re.compile(
        rf"{m}(?:(?<=[0-9]{m})(?![0-9]{{3}}(?![0-9eE]))[0-9]"
        rf"|(?<=[0-9]{{4}}{m})[0-9]|(?<=0{m})(?<![0-9]0{m})[0-9]"
        rf"|(?:(?<=[-−][0-9]{{2}}{m})|(?<=[-−][0-9]{{3}}{m})|(?<=[-−][0-9]{m}))[0-9])"
    )


_SURE_DECIMALS = {mark: _sure_decimal(mark) for mark in ".,"}


def depends_on_mark(columns: Iterable[Sequence[str]]) -> bool:
    """Whether a cell may be like 1.500 or 1,500, which can be read two ways."""
    return any(_BEFORE_THREE_DIGITS.search("\n".join(column)) for column in columns)


class MarkEvidence:
    """Which decimal mark a file uses, going by the cells that can be read only one way."""

    def __init__(self, delimiter: str, *, has_commas: bool = True) -> None:
        """Without `has_commas`, no cell can hold one."""
        self._delimiter = delimiter
        self._possible = set(".," if has_commas else ".")
        self._seen: set[str] = set()

    def add(self, columns: Iterable[Sequence[str]]) -> None:
        if self._seen == self._possible:
            return
        text = "\n".join(map("\n".join, columns))
        for mark in self._possible - self._seen:
            if mark in text and _SURE_DECIMALS[mark].search(text):
                self._seen.add(mark)

    def mark(self, column: Sequence[str], *, is_count: bool = False) -> DecimalMark:
        """The mark to read a column with. In a count, decimals are unlikely."""
        # A count like 1.000 in a European sheet is not made a decimal by a point elsewhere.
        unusual_mark = {";": ".", ",": ","}.get(self._delimiter)
        if is_count and self._seen == {unusual_mark}:
            return "unknown"
        if self._seen == {","}:
            return "comma"
        if self._seen == {"."}:
            return "point"
        if self._seen:
            return "unknown"
        if self._delimiter == ";":
            # No locale that separates cells with semicolons groups thousands with commas.
            return "unknown" if is_count or "." in "".join(column) else "comma"
        if is_count:
            return "point" if self._delimiter == "," and "." not in "".join(column) else "unknown"
        return "point-first"


def read_cells(
    cells: Sequence[str], key: Key, assumed: Unit | None, mark: DecimalMark
) -> tuple[Floats, list[tuple[int, str]]]:
    """The column in SI units, and the row and message of each faulty cell."""
    try:
        numbers, is_sure = _read_in_bulk(cells, key, assumed, mark)
        doubtful: Iterable[int] = np.flatnonzero(~is_sure).tolist()
    except ValueError:
        numbers, doubtful = np.empty(len(cells)), range(len(cells))
    errors = []
    known = {"": math.nan}
    for row in doubtful:
        if (cell := cells[row].strip()) not in known:
            try:
                known[cell] = key.read(cell, assumed, mark)
            except InputError as error:
                numbers[row] = FAULTY
                errors.append((row, str(error)))
                continue
        numbers[row] = known[cell]
    return numbers, errors


def _read_in_bulk(
    cells: Sequence[str], key: Key, assumed: Unit | None, mark: DecimalMark
) -> tuple[Floats, np.ndarray]:
    """Raises ValueError if any cell is not a plain numeral, followed by a unit or by nothing."""
    text = "\n".join(cells)
    if mark in ("comma", "unknown") and _POINT_OR_THOUSANDS.search(text):
        raise ValueError
    if "−" in text or (mark == "comma" and "," in text):
        text = text.replace("−", "-").replace(",", "." if mark == "comma" else ",")
        if len(plain := text.split("\n")) != len(cells):
            raise ValueError
        cells = plain
    numerals, symbols = _split_units(cells, text)
    units = {s: find_unit(s, key.kind) if s.strip() else assumed for s in set(symbols)}
    # The prefix joins the numeral as its exponent, so that it is applied without rounding.
    suffixes = {
        symbol: f"e{unit.exponent}" if unit and unit.exponent and not unit.is_decibel else ""
        for symbol, unit in units.items()
    }
    if not all(numerals):
        numerals = [numeral or "0" for numeral in numerals]
        is_sure = np.array([cell[:1] in _NUMERAL_CHARACTERS and cell != "" for cell in cells])
    else:
        is_sure = np.ones(len(cells), dtype=bool)
    spelt = numerals
    if any(suffixes.values()):
        endings = repeat(*suffixes.values()) if len(units) == 1 else map(suffixes.get, symbols)
        spelt = list(map(add, numerals, endings))
    numbers = _floats(spelt, text if spelt is cells else "\n".join(spelt))
    by_row = np.array(symbols, dtype=object) if len(units) > 1 else None
    for symbol, unit in units.items():
        rows = slice(None) if by_row is None else by_row == symbol
        if unit is not None and unit.is_decibel:
            numbers[rows] = unit.from_decibels(numbers[rows])
        elif unit is not None:
            with np.errstate(over="ignore"):
                numbers[rows] *= unit.factor
        is_sure[rows] &= key.accepts(numbers[rows], unit is None)
    return numbers, is_sure


def _floats(numerals: Sequence[str], lines: str) -> Floats:
    """orjson gives the same values several times sooner, for the numerals that JSON allows."""
    # An agent that is installed alone does not have it.
    with suppress(ImportError, ValueError):
        if len(numerals) >= _MANY_CELLS:
            import orjson

            values = orjson.loads("[" + lines.replace("\n", ",") + "]")
            return np.fromiter(values, np.float64, len(numerals))
    return np.fromiter(map(float, numerals), np.float64, len(numerals))


def _split_units(cells: Sequence[str], text: str) -> tuple[Sequence[str], Sequence[str]]:
    """Each cell's numeral and symbol. If all have the same symbol, it is given once."""
    symbol = cells[0].lstrip(_NUMERAL_CHARACTERS)
    if not symbol or f"{text}\n".count(f"{symbol}\n") == len(cells):
        bare = f"{text}\n".replace(f"{symbol}\n", "\n")[:-1] if symbol else text
        if not bare.translate(_DROP_NUMERALS) and bare.count("\n") == len(cells) - 1:
            return (bare.split("\n") if symbol else cells), [symbol]
    symbols = list(map(str.lstrip, cells, repeat(_NUMERAL_CHARACTERS)))
    return list(map(str.removesuffix, cells, symbols)), symbols
