"""Device ids: any printable text of bounded length, each used once."""

import numbers
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from fedjoule._inputs.faults import Faults, shown
from fedjoule._inputs.limits import MAX_ID_CHARACTERS
from fedjoule._units.quantities import describe_type

_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_INVISIBLE = "\ufeff\u200b"


def clean_ids(texts: Sequence[str]) -> list[str]:
    """Trim ids, and compose their accents, so that ids that look the same are the same."""
    if "".join(texts).isascii():
        return list(map(str.strip, texts))
    return [unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE)) for text in texts]


def read_id(value: object, place: str, faults: Faults) -> str:
    if isinstance(value, str):
        return clean_ids([str(value)])[0]
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and abs(int(value)) < 1e30
    ):
        return str(value)
    faults.add(place, f"must be text in quotes, not {describe_type(value)}")
    return place


def id_complaint(device_id: str) -> str | None:
    if not device_id.strip():
        return "missing. Give each device an id"
    if len(device_id) > MAX_ID_CHARACTERS:
        return f"longer than the limit of {MAX_ID_CHARACTERS} characters"
    if not device_id.isprintable() and any(
        unicodedata.category(char) in _UNPRINTABLE or char in _DIRECTION_OVERRIDES
        for char in device_id
    ):
        return f"{shown(device_id)} has a control character. Use printable text"
    return None


def check_ids(ids: Sequence[str], place: Callable[[int], str], faults: Faults) -> None:
    if not (all(ids) and max(map(len, ids)) <= MAX_ID_CHARACTERS and "".join(ids).isprintable()):
        faults.add_rows(
            np.array([id_complaint(device_id) is not None for device_id in ids]),
            lambda row: (f"{place(row)}, id", str(id_complaint(ids[row]))),
        )
    # Sorted hashes take a fraction of a set's memory.
    hashes = np.sort(np.fromiter(map(hash, ids), np.int64, len(ids)))
    if (hashes[1:] == hashes[:-1]).any():
        first: dict[str, int] = {}
        faults.add_rows(
            np.array([bool(i) and first.setdefault(i, row) != row for row, i in enumerate(ids)]),
            lambda row: (
                f"{place(row)}, id",
                f"duplicate id {shown(ids[row])}, first used at {place(first[ids[row]])}. "
                "Give each device its own",
            ),
        )
