"""Gather all of a file's faults, to report them in one error."""

import logging
from collections.abc import Callable, Iterable

import numpy as np

from fedjoule._errors import InputError
from fedjoule._types import Bools

MAX_LISTED = 100
_MAX_LISTED_OF_A_KIND = 25
_SWAMPED = 10_000


class Faults:
    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: list[str] = []
        self._unlisted = 0

    def __len__(self) -> int:
        return len(self.lines) + self._unlisted

    def add(self, place: str, message: str) -> None:
        if len(self.lines) < MAX_LISTED:
            self.lines.append(printable(": ".join(filter(None, (self.source, place, message)))))
        else:
            self._unlisted += 1

    def add_rows(self, is_faulty: Bools, describe: Callable[[int], tuple[str, str]]) -> None:
        """Add the place and message of each faulty row; of very many, only the first."""
        if is_faulty.any():
            rows = np.flatnonzero(is_faulty)
            for row in rows[:_MAX_LISTED_OF_A_KIND].tolist():
                self.add(*describe(row))
            self._unlisted += max(len(rows) - _MAX_LISTED_OF_A_KIND, 0)

    def absorb(self, other: "Faults") -> None:
        self.lines += other.lines
        self._unlisted += other._unlisted

    def notice(self, place: str, message: str) -> None:
        logging.getLogger("fedjoule").warning(
            "%s", printable(f"{self.source}: {place}: {message}.")
        )

    def error(self) -> InputError:
        lines = [line if line.endswith("?") else f"{line}." for line in self.lines]
        if len(self) == 1:
            return InputError(lines[0])
        if self._unlisted:
            lines.append(f"... and {self._unlisted:,} more.")
        return InputError("\n  ".join([f"{len(self):,} faults:", *lines]))

    def raise_any(self) -> None:
        if self.lines:
            raise self.error()

    def stop_if_swamped(self) -> None:
        """Give up on a large file once more faults would not help its author."""
        if len(self) > _SWAMPED:
            self.lines.append(f"{self.source}: the rest was not read")
            self._unlisted -= 1
            raise self.error()

    def fatal(self, place: str, message: str) -> InputError:
        """The error for a fault that stops the reading."""
        self.add(place, message)
        return self.error()


def printable(text: str) -> str:
    """Escape control characters, so that a file's text cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shown(value: object) -> str:
    """A user's value, quoted and kept short."""
    if isinstance(value, str):
        return repr(str(value)) if len(value) <= 60 else f"{str(value[:57])!r}..."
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
