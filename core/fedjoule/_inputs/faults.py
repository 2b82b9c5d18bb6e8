"""Gather all of a file's faults, to report them in one error."""

import logging
import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from fedjoule._errors import InputError
from fedjoule._types import Bools
from fedjoule._units.quantities import describe_type

MAX_LISTED = 100
_MAX_LISTED_OF_A_KIND = 25
_SWAMPED = 10_000
_MAX_PLACE = 200
_LINE = re.compile(r"line (\d+)")


class Faults:
    def __init__(self, source: str) -> None:
        self.source = source
        self._listed: list[tuple[float, str]] = []
        self._unlisted = 0
        self._is_cut_short = False

    def __len__(self) -> int:
        return len(self._listed) + self._unlisted

    def add(self, place: str, message: str) -> None:
        if len(self._listed) < MAX_LISTED:
            place = place if len(place) <= _MAX_PLACE else f"{place[:_MAX_PLACE]}..."
            text = printable(": ".join(filter(None, (self.source, place, message))))
            line = _LINE.match(place)
            self._listed.append((float(line[1]) if line else math.inf, text))
        else:
            self._unlisted += 1

    def add_rows(self, is_faulty: Bools, describe: Callable[[int], tuple[str, str]]) -> None:
        """Add the place and message of each faulty row; of very many, only the first."""
        if is_faulty.any():
            rows = np.flatnonzero(is_faulty)
            room = min(_MAX_LISTED_OF_A_KIND, max(MAX_LISTED - len(self._listed), 0))
            for row in rows[:room].tolist():
                self.add(*describe(row))
            self._unlisted += max(len(rows) - room, 0)

    def absorb(self, other: "Faults") -> None:
        """Add another file's faults, to be listed after these."""
        self._listed += [(math.inf, text) for text in other._in_line_order()]
        self._is_cut_short |= other._is_cut_short
        self._unlisted += other._unlisted

    def notice(self, place: str, message: str) -> None:
        logging.getLogger("fedjoule").warning(
            "%s", printable(f"{self.source}: {place}: {message}.")
        )

    def error(self) -> InputError:
        lines = [line if line.endswith("?") else f"{line}." for line in self._in_line_order()]
        if len(self) == 1:
            return InputError(lines[0])
        if self._unlisted:
            lines.append(f"... and {self._unlisted:,} more.")
        if self._is_cut_short:
            lines.append("The rest was not read.")
        return InputError("\n  ".join([f"{len(self):,} faults:", *lines]))

    def raise_any(self) -> None:
        if self._listed:
            raise self.error()

    def stop_if_swamped(self) -> None:
        """Give up on a large file once more faults would not help its author."""
        if len(self) > _SWAMPED:
            self._is_cut_short = True
            raise self.error()

    def fatal(self, place: str, message: str) -> InputError:
        """The error for a fault that stops the reading."""
        self.add(place, message)
        return self.error()

    def _in_line_order(self) -> list[str]:
        return [text for _, text in sorted(self._listed, key=lambda fault: fault[0])]


def printable(text: str) -> str:
    """Escape control characters, so that a file's text cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shown(value: object) -> str:
    """A user's value, quoted and kept short."""
    if isinstance(value, str):
        return repr(str(value)) if len(value) <= 60 else f"{str(value[:57])!r}..."
    if isinstance(value, int) and value.bit_length() > 64:
        return "so large a number"
    if isinstance(value, list | dict):
        return describe_type(value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)[:60]


def closest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    import difflib

    matches = difflib.get_close_matches(name[:60], list(known), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def unknown_key_message(name: object, known: Iterable[str]) -> str:
    known = list(known)
    if match := closest(str(name).lower(), known):
        return f"unknown key. Did you mean {match}?"
    return f"unknown key. The keys here are {', '.join(known)}"
