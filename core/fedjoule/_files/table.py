"""Read a CSV file as people save it, a block of rows at a time, so that memory stays bounded."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedjoule._files.cells import MarkEvidence, depends_on_mark, read_cells
from fedjoule._files.header import REFUSED_UNIT, find_header
from fedjoule._files.text import PathLike, read_encoded
from fedjoule._inputs.faults import Faults, shown
from fedjoule._inputs.keys import FAULTY, POINTS, Key
from fedjoule._inputs.limits import MAX_TABLE_BYTES, MAX_TITLE_LINES
from fedjoule._types import Floats, Indices
from fedjoule._units.numerals import DecimalMark

# Small enough to stay in the CPU's cache.
_BLOCK_ROWS = 4096
_LINE_BREAK = re.compile(r"\r\n?|\n")
_SPLIT_NUMBER = re.compile(r"(?:^|,)[-−]?[0-9]+,[0-9]")

_Columns = Sequence[Sequence[str]]


class Block(NamedTuple):
    """Some rows, by column. An empty numeric cell is NaN."""

    lines: Indices
    numbers: dict[str, Floats]
    texts: dict[str, Sequence[str]]
    mark: DecimalMark


class Table:
    """`keys` are the columns that may appear; one that maps to None holds text."""

    def __init__(
        self,
        path: PathLike,
        keys: Mapping[str, Key | None],
        required: Iterable[str],
        faults: Faults,
    ) -> None:
        self._keys, self._faults = keys, faults
        self._data, self._encoding = read_encoded(path, MAX_TABLE_BYTES, faults)
        start = list(itertools.islice(self._text(), MAX_TITLE_LINES + 1))
        self._header = header = find_header(start, keys, faults)
        self._unnamed = [at for at, cell in enumerate(header.cells) if not cell.strip()]
        # No cell of such a file can hold a comma, so later rows cannot change the mark.
        self._is_mark_settled = header.delimiter == "," and b'"' not in self._data
        self._evidence = MarkEvidence(header.delimiter, has_commas=not self._is_mark_settled)
        if absent := [name for name in required if name not in header.columns]:
            raise faults.fatal(
                f"line {header.line}", f"the header has no column {' or '.join(absent)}. Add it"
            )

    def blocks(self, max_rows: int, what: str) -> Iterator[Block]:
        """`max_rows` counts empty rows too, so that a file past it is refused unread."""
        too_many = f"there are more than the limit of {max_rows:,} rows"
        if max(map(self._data.count, (b"\n", b"\r"))) - self._header.line > max_rows:
            raise self._faults.fatal("", too_many)
        count, header_faults = 0, len(self._faults)
        for by_position, lines in self._column_blocks():
            if (count := count + len(lines)) > max_rows:
                raise self._faults.fatal("", too_many)
            if len(lines):
                yield self._read_block(by_position, lines)
            self._faults.stop_if_swamped()
        if count == 0 and len(self._faults) > header_faults:
            raise self._faults.error()
        if count == 0:
            raise self._faults.fatal("", f"there are no {what} below the header")

    def _text(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._data), self._encoding, newline="")

    def _body(self) -> Iterator[str]:
        return itertools.islice(self._text(), self._header.line, None)

    def _column_blocks(self) -> Iterator[tuple[_Columns, Indices]]:
        body, before = self._body(), self._header.line
        # A quoted cell may run on over the end of a block.
        if b'"' in self._data:
            yield from self._parsed(body, before)
            return
        while texts := list(itertools.islice(body, _BLOCK_ROWS)):
            if columns := self._split_at_once(texts):
                yield columns, np.arange(before + 1, before + 1 + len(texts))
            else:
                yield from self._parsed(texts, before)
            before += len(texts)

    def _split_at_once(self, texts: list[str]) -> _Columns | None:
        """With no list for each row. None unless every line is a regular row."""
        delimiter, width = self._header.delimiter, len(self._header.cells)
        counts = set(map(str.count, texts, itertools.repeat(delimiter)))
        if self._unnamed or counts != {width - 1} or max(map(len, texts)) > csv.field_size_limit():
            return None
        text = "".join(texts)
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        text = text.removesuffix("\n").replace("\n", delimiter)
        if " " in text:
            text = text.replace(f"{delimiter} ", delimiter)
            if f"{delimiter} " in text or text.startswith(" "):
                return None
        cells = text.split(delimiter)
        columns = [cells[at::width] for at in range(width)]
        return columns if self._are_ids(columns[self._header.columns["id"].position]) else None

    def _parsed(self, body: Iterable[str], before: int) -> Iterator[tuple[_Columns, Indices]]:
        for rows, lines in self._raw_blocks(body, before):
            self._note_unnamed_columns(rows)
            if not self._is_regular(rows):
                rows, lines = self._tidied(rows, lines)
            yield list(zip(*rows, strict=True)), lines

    def _raw_blocks(
        self, body: Iterable[str], before: int
    ) -> Iterator[tuple[list[list[str]], Indices]]:
        """`body` starts after the line `before`."""
        reader = csv.reader(body, delimiter=self._header.delimiter, skipinitialspace=True)
        while True:
            first = before + reader.line_num + 1
            try:
                rows = list(itertools.islice(reader, _BLOCK_ROWS))
            except csv.Error as error:
                raise self._faults.fatal(
                    f"line {before + reader.line_num}",
                    f"not valid CSV: {error}. Look for a quote that is never closed",
                ) from None
            if not rows:
                return
            lines = np.arange(first, first + len(rows))
            if lines[-1] != before + reader.line_num:
                self._allow_for_quoted_breaks(rows, lines)
            yield rows, lines

    def _allow_for_quoted_breaks(self, rows: list[list[str]], lines: Indices) -> None:
        breaks = np.array([len(_LINE_BREAK.findall(" ".join(row))) for row in rows])
        lines[1:] += np.cumsum(breaks)[:-1]
        width = len(self._header.cells)
        # An open quote in an ignored column would swallow the rows after it unnoticed.
        for row in np.flatnonzero(breaks).tolist():
            later = [line for cell in rows[row] for line in _LINE_BREAK.split(cell)[1:]]
            if width > 1 and any(line.count(self._header.delimiter) >= width - 1 for line in later):
                raise self._faults.fatal(
                    f"line {lines[row]}", "a quote runs on over the next rows. Close or remove it"
                )

    def _is_regular(self, rows: list[list[str]]) -> bool:
        cells, id_at = self._header.cells, self._header.columns["id"].position
        return set(map(len, rows)) == {len(cells)} and self._are_ids([row[id_at] for row in rows])

    def _are_ids(self, cells: Sequence[str]) -> bool:
        heading = self._header.cells[self._header.columns["id"].position].strip()
        return {"", "\x1a", heading}.isdisjoint(map(str.strip, cells))

    def _tidied(self, rows: list[list[str]], lines: Indices) -> tuple[list[list[str]], Indices]:
        """Drop empty rows, comments and repeated headers; refuse rows of another width."""
        cells, kept = self._header.cells, []
        needed = 1 + max(column.position for column in self._header.columns.values())
        is_width_shared = not any(len(row) == len(cells) and "".join(row).strip() for row in rows)
        for index, row in enumerate(rows):
            if not "".join(row).strip().strip("\x1a") or row == cells:
                continue
            if len(row) < needed and row[0].startswith("#"):
                continue
            if len(row) < needed or self._has_surplus(row, is_width_shared):
                self._faults.add(f"line {lines[index]}", self._width_message(row))
            else:
                kept.append(index)
        return [rows[index][:needed] for index in kept], lines[kept]

    def _has_surplus(self, row: list[str], is_width_shared: bool) -> bool:
        """Empty cells at the end are harmless, unless a decimal comma may have pushed them out."""
        header = self._header
        width = len(header.cells)
        if "".join(row[width:]).strip():
            return True
        if len(row) <= width or header.delimiter != "," or not _SPLIT_NUMBER.search(",".join(row)):
            return False
        is_last_read = any(column.position == width - 1 for column in header.columns.values())
        return not is_width_shared or (not is_last_read and row[width - 1][:1].isdigit())

    def _note_unnamed_columns(self, rows: list[list[str]]) -> None:
        for at in list(self._unnamed):
            if any(len(row) > at and row[at].strip() for row in rows):
                self._unnamed.remove(at)
                place = f"line {self._header.line}, column {at + 1}"
                self._faults.notice(place, "this column has no heading, and is ignored")

    def _width_message(self, row: list[str]) -> str:
        width, delimiter = len(self._header.cells), self._header.delimiter
        fix = (
            "Put quotes round a cell that holds the delimiter, such as a decimal comma"
            if len(row) > width
            else "Give every column a cell, even an empty one, or remove the line"
        )
        text = shown(delimiter.join(row))
        return f"the header has {width} cells, but {text} has {len(row)}. {fix}"

    def _weigh_marks(self, columns: list[Sequence[str]]) -> None:
        """A cell like 1.500 is read by the evidence of the whole file, not of the rows so far."""
        self._evidence.add(columns)
        if self._is_mark_settled or not depends_on_mark(columns):
            return
        self._is_mark_settled = True
        positions = [at for name, (at, _) in self._header.columns.items() if name != "id"]
        last = max(positions)
        for rows, _ in self._raw_blocks(self._body(), self._header.line):
            whole = [row for row in rows if len(row) > last]
            self._evidence.add([row[at] for row in whole] for at in positions)

    def _read_block(self, by_position: _Columns, lines: Indices) -> Block:
        cells = {name: by_position[at] for name, (at, _) in self._header.columns.items()}
        self._weigh_marks([column for name, column in cells.items() if name != "id"])
        block = Block(lines, {}, {}, self._evidence.mark(cells.get(POINTS, ())))
        for name, column in cells.items():
            if (key := self._keys[name]) is None:
                block.texts[name] = column
                continue
            unit = self._header.columns[name].unit
            if unit is REFUSED_UNIT:
                block.numbers[name] = np.full(len(lines), FAULTY)
                continue
            mark = self._evidence.mark(column, is_count=name in ("samples", "round"))
            block.numbers[name], errors = read_cells(column, key, unit, mark)
            for row, message in errors:
                self._faults.add(f"line {lines[row]}, {name}", message)
        return block
