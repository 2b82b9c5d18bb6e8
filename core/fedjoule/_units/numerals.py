"""Numbers as people write them: with decimal commas, thousands separators or a real minus sign."""

import re
import unicodedata
from typing import Literal, TypeAlias

from fedjoule._errors import InputError

# What is known of a text's decimal mark. "point-first" reads 1.500 as one and a half and refuses
# 1,500; "unknown" refuses both.
DecimalMark: TypeAlias = Literal["point", "comma", "point-first", "unknown"]

_DASHES = dict.fromkeys(map(ord, "−‐‑‒–—"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_PLAIN = _DASHES | _INVISIBLE | {ord("’"): "'"}
_NUMERAL = re.compile(
    r"([+-]?) ?([.,]?[0-9](?:[0-9.,]|[ '_](?=[0-9]))*)([eE][+-]?[0-9]+)?(?![0-9])"
)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([., '_])[0-9]{3}(?:\1[0-9]{3})*")
_TWO_WAYS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_PARTS = re.compile(r"(.*?)(?:([.,])([0-9]*))?")


def plain_text(text: str) -> str:
    """Replace typographic minus signs and spaces with those of ASCII."""
    if not text.isascii():
        # Superscripts are kept: 10⁶ must not become 106.
        text = "".join(
            char if unicodedata.category(char) == "No" else unicodedata.normalize("NFKC", char)
            for char in text.translate(_PLAIN)
        )
    return " ".join(text.split())


def split_numeral(text: str, mark: DecimalMark) -> tuple[str, str] | None:
    """The number that starts a plain text, spelt as `float` reads it, and the text after it."""
    match = _NUMERAL.match(text)
    if match is None:
        return None
    sign, digits, exponent = match.groups("")
    if not digits.replace(".", "", 1).isdigit() or mark in ("comma", "unknown"):
        digits = _with_point(digits, mark, is_mantissa=bool(exponent))
    return sign + digits + exponent.lower(), text[match.end() :].strip()


def _with_point(digits: str, mark: DecimalMark, is_mantissa: bool) -> str:
    if _TWO_WAYS.fullmatch(digits):
        decimal, thousands = digits.replace(",", "."), digits[:-4] + digits[-3:]
        if is_mantissa or (mark == "comma" and "," in digits):
            return decimal
        if mark in ("point", "comma"):
            return thousands
        raise InputError(
            f"{digits} is ambiguous: its {'comma' if ',' in digits else 'point'} could mark "
            f"decimals or thousands. Write {thousands} or {decimal}0"
        )
    if grouped := _GROUPED.fullmatch(digits):
        return digits.replace(grouped[1], "")
    parts = _PARTS.fullmatch(digits)
    assert parts is not None
    whole, point, fraction = parts.groups("")
    if (grouped := _GROUPED.fullmatch(whole)) and grouped[1] != point:
        whole = whole.replace(grouped[1], "")
    if whole and not whole.isdigit():
        raise InputError(f"{digits} is not a number. Write it without separators, as in 1234.5")
    return f"{whole}.{fraction}"
