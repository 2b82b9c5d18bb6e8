"""The options that choose a period of time. Dates are in local time."""

import re
import time
from datetime import datetime, timedelta
from typing import Annotated, NamedTuple

from typer import Option

from fedjoule import InputError

PeriodOption = Annotated[
    str | None,
    Option(
        metavar="P",
        help="Give the energy of a period instead, by run, by operator and in standby: 2026-03, "
        "2026-03-14, today, yesterday, this-month, last-month, the last '7 d', or all.",
    ),
]
SinceOption = Annotated[
    str | None,
    Option(metavar="WHEN", help="Or from then on: 2026-03-01, '2026-03-01 14:00', or '7 d' ago."),
]
UntilOption = Annotated[
    str | None, Option(metavar="WHEN", help="Or up to then. A date means the start of that day.")
]

_CALENDAR = re.compile(r"([0-9]{4})(?:-([0-9]{2})(?:-([0-9]{2}))?)?")
# Some 800 years, so that every end can be written as a date.
_FARTHEST_SECONDS = 25e9


class Period(NamedTuple):
    """Unix times. None is no limit."""

    since: float | None
    until: float | None


def period_of(period: str | None, since: str | None, until: str | None) -> Period | None:
    """None if no option asks for one."""
    if period is not None:
        if since is not None or until is not None:
            raise InputError("give --period, or --since and --until, and not both.")
        if period == "all":
            return Period(None, None)
        return _read(period, "--period", "a month such as 2026-03, a day, last-month or '7 d'")
    if since is None and until is None:
        return None
    forms = "a date such as 2026-03-01, '2026-03-01 14:00', or a time ago such as '7 d'"
    start = None if since is None else _read(since, "--since", forms).since
    end = None if until is None else _read(until, "--until", forms).since
    if start is not None and end is not None and end <= start:
        raise InputError(f"--until {until!r} must come after --since {since!r}.")
    return Period(start, end)


def _read(text: str, option: str, forms: str) -> Period:
    """A stretch of the calendar, or else all that follows a moment."""
    try:
        found = _in_calendar(text.strip()) or Period(_moment(text.strip(), option), None)
        if not all(end is None or abs(end) < _FARTHEST_SECONDS for end in found):
            raise ValueError
    except (ValueError, OverflowError, OSError, InputError):
        raise InputError(f"{option} {text!r} is not understood. Give {forms}.") from None
    return found


def _in_calendar(text: str) -> Period | None:
    today = datetime.now()
    names = {
        "today": f"{today:%Y-%m-%d}",
        "yesterday": f"{today - timedelta(days=1):%Y-%m-%d}",
        "this-month": f"{today:%Y-%m}",
        "last-month": f"{today.replace(day=1) - timedelta(days=1):%Y-%m}",
    }
    if not (found := _CALENDAR.fullmatch(names.get(text, text))):
        return None
    year, month, day = found.groups()
    start = datetime(int(year), int(month or 1), int(day or 1))
    if day:
        end = start + timedelta(days=1)
    elif month:
        end = (start + timedelta(days=31)).replace(day=1)
    else:
        end = start.replace(year=start.year + 1)
    return Period(start.timestamp(), end.timestamp())


def _moment(text: str, option: str) -> float:
    from fedjoule._units import seconds_of

    if re.match(r"[0-9]{4}-", text):
        return datetime.fromisoformat(text).timestamp()
    # A bare number could be days, seconds or a date.
    if not text[-1:].isalpha():
        raise ValueError
    return time.time() - seconds_of(text.removesuffix(" ago"), option)
