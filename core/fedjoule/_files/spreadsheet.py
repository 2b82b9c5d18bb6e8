"""Write CSV files that a spreadsheet opens without running anything in them."""

import csv
import math
from collections.abc import Iterable, Mapping
from numbers import Real

from fedjoule._files.text import PathLike, replacing
from fedjoule._units.numerals import plain_text

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: PathLike, rows: Iterable[Mapping[str, object]]) -> None:
    """The columns are all the rows' keys, as they first appear. None and NaN are empty cells."""
    rows = list(rows)
    names = list(dict.fromkeys(name for row in rows for name in row))
    with replacing(path) as file:
        writer = csv.writer(file)
        if names:
            writer.writerow(map(_cell, names))
        writer.writerows([_cell(row.get(name)) for name in names] for row in rows)


def _cell(value: object) -> object:
    if value is None or isinstance(value, Real):
        return None if value is None or math.isnan(value) else value
    text = str(value)
    return f"'{text}" if plain_text(text.lstrip()[:100]).startswith(_FORMULA_STARTS) else text
