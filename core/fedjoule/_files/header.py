"""Find a CSV file's header row and delimiter, and what each column holds."""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

from fedjoule._errors import InputError
from fedjoule._inputs.faults import Faults, closest, shown
from fedjoule._inputs.keys import BOARD, CELL, LINK, SPEED, Key
from fedjoule._inputs.limits import MAX_COLUMNS
from fedjoule._units.numerals import plain_text
from fedjoule._units.quantities import UNITS, Unit, find_unit

_DELIMITERS = ",;\t|"
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]][ *:]*")
_SUFFIXED = re.compile(r"(.*?)(?:[ _]in)?[ _/,-]+([^ _/,-]+(?:/s)?)")
_ID_NAMES = ("deviceid", "device", "name", "devicename")
_NO_UNIT = ("", "-", "1", "#", "n", "x", "×", "count", "ratio", "factor", "linear")
_MISSPELT = 0.8
_SHORTEST_ABBREVIATION = 4
_MAX_HEIGHT = 40
# A list for the first release may have a column of its own with a name like one of these.
_LATER_KEYS = (BOARD, SPEED, CELL, LINK)
# Stands for a unit that was reported as a fault, so that its cells are not each reported too.
REFUSED_UNIT = Unit(factor=0.0)


class Column(NamedTuple):
    position: int
    unit: Unit | None


class Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    columns: dict[str, Column]


def find_header(lines: Sequence[str], keys: Mapping[str, Key | None], faults: Faults) -> Header:
    """The header is the first of the lines that name the most keys. A key of None holds text."""
    names = {_squeezed(name): name for name in keys}
    best, most = None, 0.0
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            if line.count(delimiter) >= MAX_COLUMNS:
                raise faults.fatal(f"line {number}", f"past the limit of {MAX_COLUMNS:,} columns")
            if delimiter != "," and delimiter not in line:
                continue
            cells, height = _split_wrapped(lines[number - 1 :], delimiter)
            known = {found[0] for cell in cells if (found := _recognise(cell, names, keys))}
            # Half a point for an id under another name, so that a title never beats `id`.
            score = len(known) + 0.5 * any(_squeezed(cell) in _ID_NAMES for cell in cells)
            if score > most:
                best, most = Header(number + height - 1, delimiter, cells, {}), score
        if most >= 3 and number > (best.line if best else 0):
            break
    if best is None:
        raise faults.fatal("", f"no header row found. Name the columns, from {', '.join(keys)}")
    _assign_columns(best, names, keys, faults)
    return _with_row_of_units(best, "".join(lines[best.line : best.line + 1]), keys, faults)


def _with_row_of_units(
    header: Header, below: str, keys: Mapping[str, Key | None], faults: Faults
) -> Header:
    """Take in the row below the header, if it has no id and no number."""
    cells = _split(below, header.delimiter)
    if "id" not in header.columns or len(cells) != len(header.cells):
        return header
    symbols = {name: cells[at].strip(" ()[]") for name, (at, _) in header.columns.items()}
    if symbols["id"].lower() not in ("", "-", "unit", "units") or any(
        map(str.isdigit, "".join(symbols.values()))
    ):
        return header
    for name, (position, unit) in header.columns.items():
        place = f"line {header.line + 1}, {name}"
        if (second := _read_unit(symbols[name], keys[name], place, faults)) is not None:
            if unit not in (None, second):
                faults.add(place, "the header gives another unit. Keep one of them")
            header.columns[name] = Column(position, second)
    return header._replace(line=header.line + 1)


def _assign_columns(
    header: Header, names: Mapping[str, str], keys: Mapping[str, Key | None], faults: Faults
) -> None:
    columns, others = header.columns, {}
    for position, cell in enumerate(header.cells):
        place = f"line {header.line}, column {shown(cell.strip())}"
        if (found := _recognise(cell, names, keys)) is None:
            if cell.strip():
                others[position] = _squeezed(_without_brackets(cell)[0])
        elif found[0] in columns:
            faults.add(place, f"duplicate column for {found[0]}. Keep one of them")
        else:
            columns[found[0]] = Column(
                position, _read_unit(found[1], keys[found[0]], place, faults)
            )
    for alias in _ID_NAMES:
        for position in [p for p, name in others.items() if name == alias]:
            if "id" not in columns:
                columns["id"] = Column(position, None)
                del others[position]
    for position, squeezed in others.items():
        place = f"line {header.line}, column {shown(header.cells[position].strip())}"
        absent = [short for short, name in names.items() if name not in (*columns, *_LATER_KEYS)]
        # Ignoring a misspelt column would put a default in its place.
        if match := closest(squeezed, absent, _MISSPELT) or _abbreviated(squeezed, absent, names):
            faults.add(place, f"unknown column. Did you mean {names[match]}?")
        else:
            match = closest(squeezed, absent)
            hint = f" (the nearest key is {names[match]})" if match else ""
            faults.notice(place, f"this extra column is ignored{hint}")


def _abbreviated(squeezed: str, absent: Sequence[str], names: Mapping[str, str]) -> str | None:
    """The key that "dist" or "max freq" is cut from. Whole words, as in "energy", may be others."""
    for short in absent:
        words = accumulate(names[short].split("_"))
        is_cut = len(squeezed) >= _SHORTEST_ABBREVIATION and short.startswith(squeezed)
        if is_cut and squeezed not in words:
            return short
    return None


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _split_wrapped(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """The first row's cells, and its height: a spreadsheet's heading may hold line breaks."""
    reader = csv.reader(lines[:_MAX_HEIGHT], delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        cells = next(reader)
        # A quote that was left open swallows whole rows, with their delimiters.
        if not any(delimiter in cell and len(cell.splitlines()) > 1 for cell in cells):
            return cells, reader.line_num
    return _split(lines[0], delimiter), 1


def _squeezed(text: str) -> str:
    return "".join(filter(str.isalnum, text[:100])).lower()


def _without_brackets(cell: str) -> tuple[str, str]:
    text = plain_text(cell[:100])
    match = _BRACKETED.fullmatch(text)
    return (match[1], match[2].strip()) if match else (text, "")


def _recognise(
    cell: str, names: Mapping[str, str], keys: Mapping[str, Key | None]
) -> tuple[str, str] | None:
    """The key that a header cell names, and the unit that it gives."""
    text, symbol = _without_brackets(cell)
    if name := names.get(_squeezed(text)):
        return name, symbol or ("%" if text.endswith("%") else "")
    if (match := _SUFFIXED.fullmatch(text)) and (name := names.get(_squeezed(match[1]))):
        key = keys[name]
        if key is not None and match[2].lower() in map(str.lower, UNITS[key.kind]):
            return name, match[2]
    return None


def _read_unit(symbol: str, key: Key | None, place: str, faults: Faults) -> Unit | None:
    if key is None or symbol.lower() in _NO_UNIT:
        return None
    try:
        return find_unit(symbol.removeprefix("in "), key.kind)
    except InputError as error:
        faults.add(place, str(error))
        return REFUSED_UNIT
