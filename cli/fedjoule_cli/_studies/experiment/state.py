"""An experiment's progress on disk: a line for its design, then a line for each finished run."""

import fcntl
import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from fedjoule import InputError
from fedjoule._inputs import printable
from fedjoule_cli._studies.experiment.design import Cell, Design
from fedjoule_cli._studies.experiment.rows import Row

STATE_NAME = "state.jsonl"
_VERSION = 1
_LONGEST_VALUE = 80


class State:
    """Entering takes the folder for this process, and starts or resumes the experiment in it."""

    def __init__(self, folder: Path, design: Design) -> None:
        self.order = design.order()
        self._path, self._terms = folder / STATE_NAME, design.terms()
        self._rows: dict[Cell, Row] = {}

    def __enter__(self) -> Self:
        folder = self._path.parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not self._path.exists() and any(folder.iterdir()):
                raise InputError(f"--out: {folder} holds other files. Name a new or empty folder.")
            self._file = self._path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"--out: {folder} cannot be used: {error.strerror}.") from None
        try:
            self._lock()
            self._load()
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    @property
    def rows(self) -> list[Row]:
        return [self._rows[cell] for cell in self.order if cell in self._rows]

    def to_run(self, retry: bool) -> list[tuple[int, Cell]]:
        """Each with its position."""
        return [
            (position, cell)
            for position, cell in enumerate(self.order, start=1)
            if cell not in self._rows or (retry and self._rows[cell].status != "ok")
        ]

    def add(self, row: Row) -> None:
        """It replaces an earlier try of the same run."""
        self._append(asdict(row))
        self._rows[Cell(row.policy, row.seed)] = row

    def _append(self, entry: Mapping[str, Any]) -> None:
        data = json.dumps(entry).encode() + b"\n"
        while data:
            data = data[self._file.write(data) :]
        os.fsync(self._file.fileno())

    def _lock(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another experiment is running in {self._path.parent}. "
                "Wait for it, or choose another --out."
            ) from None

    def _load(self) -> None:
        self._file.seek(0)
        *lines, torn = self._file.readall().split(b"\n")
        for number, line in enumerate(lines, start=1):
            try:
                (self._read_row if number > 1 else self._read_header)(json.loads(line))
            except InputError:
                raise
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
                advice = "Delete that line to run it again" if number > 1 else "Use another --out"
                raise InputError(f"{self._path}, line {number}, is damaged. {advice}.") from None
        # A line that was cut off in the writing never counted.
        self._file.truncate(self._file.tell() - len(torn))
        if not lines:
            self._append({"version": _VERSION, "design": self._terms, "order": self.order})

    def _read_header(self, header: Mapping[str, Any]) -> None:
        if header["version"] != _VERSION:
            raise InputError(
                f"{self._path} has version {header['version']!r}, and this release of fedjoule "
                f"reads version {_VERSION}. Go on with the release that wrote it."
            )
        stored = header["design"]
        changes = [
            f"{name} was {_shown(stored.get(name))}, and is now {_shown(self._terms.get(name))}"
            for name in {**stored, **self._terms}
            # As text, since NaN differs from itself.
            if _text(stored.get(name)) != _text(self._terms.get(name))
        ]
        if changes:
            raise InputError(
                f"{self._path.parent} holds an experiment of another design: "
                f"{printable('; '.join(changes))}. Undo that to resume it, or choose another --out."
            )
        # Another Python may shuffle differently.
        order = [Cell(*cell) for cell in header["order"]]
        if sorted(order) != sorted(self.order):
            raise ValueError
        self.order = order

    def _read_row(self, entry: Mapping[str, Any]) -> None:
        row = Row(**entry)
        cell = Cell(row.policy, row.seed)
        figures = (row.energy_joules, row.above_idle_joules, row.duration_seconds, row.accuracy)
        if not all(isinstance(figure, float | int | None) for figure in figures):
            raise ValueError
        if row.position < 1 or self.order[row.position - 1 : row.position] != [cell]:
            raise ValueError
        self._rows[cell] = row


def _text(value: object) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False)


def _shown(value: object) -> str:
    text = "not set" if value is None else _text(value)
    half = _LONGEST_VALUE // 2
    return text if len(text) <= _LONGEST_VALUE else f"{text[:half]} ... {text[-half:]}"
