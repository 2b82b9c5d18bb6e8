"""What devices are called and what they say, made fit for a message."""

from collections.abc import Sequence

_MOST_NAMED = 10
_LONGEST_TEXT = 500


def named(ids: Sequence[str]) -> str:
    more = f" and {len(ids) - _MOST_NAMED} more" if len(ids) > _MOST_NAMED else ""
    return f"device{'s' * (len(ids) != 1)} {', '.join(map(repr, ids[:_MOST_NAMED]))}{more}"


def sanitize_text(text: str) -> str:
    """A device's text, fit for a log line or a terminal."""
    return "".join(char if char.isprintable() else " " for char in text[:_LONGEST_TEXT])
