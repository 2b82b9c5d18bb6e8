"""Write CSV files that a spreadsheet opens without running anything in them."""

import csv
import math
from collections.abc import Iterable, Mapping

from fedjoule._files.text import PathLike, replacing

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
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
