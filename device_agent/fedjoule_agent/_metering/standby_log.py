"""Reports the energy outside runs, and keeps each report until the orchestrator has recorded it."""

import asyncio
import hashlib
import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass
from pathlib import Path

from fedjoule._atomic import atomic_write
from fedjoule_agent._metering.phase_meter import StandbyTally, suspended_seconds
from fedjoule_proto.v1.agent_pb2 import StandbyId, StandbyReport

_log = logging.getLogger(__name__)

_FILE_VERSION = 1
_REPORT_SECONDS = 2.0
# Without an orchestrator, reports grow to this length, and go to the disk this often.
_LONGEST_REPORT_SECONDS = 600.0
_SAVING_SECONDS = 60.0
# A year of the longest.
_MOST_REPORTS = 53_000


@dataclass
class _Span:
    boot_id: str
    number: int
    source: str
    # On the clock of `_uptime_seconds`.
    ended_at: float
    seconds: float
    read_seconds: float
    joules: float

    def to_wire(self) -> StandbyReport:
        return StandbyReport(
            id=StandbyId(boot_id=self.boot_id, number=self.number),
            source=self.source,
            age_seconds=max(_uptime_seconds() - self.ended_at, 0.0),
            seconds=self.seconds,
            read_seconds=self.read_seconds,
            joules=self.joules or None,
        )


class StandbyFile:
    """The reports that one agent process leaves to the next, for the same orchestrator."""

    def __init__(self, folder: Path, device_id: str, orchestrator: str) -> None:
        self._path = folder / f"{hashlib.sha256(device_id.encode()).hexdigest()[:16]}.json"
        self._orchestrator = orchestrator
        self._has_warned = False

    def load(self) -> list[_Span]:
        try:
            saved = json.loads(self._path.read_bytes())
            if saved["version"] != _FILE_VERSION:
                raise ValueError(f"it has version {saved['version']!r}, not {_FILE_VERSION}")
            if saved["orchestrator"] != self._orchestrator:
                return []
            # A board without a real-time clock may wake up in the past.
            away_seconds = max(time.time() - saved["saved_at"], 0.0)
            spans = [_Span(*fields) for fields in saved["reports"]]
            for span in spans:
                span.ended_at += _uptime_seconds() - away_seconds - saved["uptime_seconds"]
                span.to_wire()
        except (FileNotFoundError, NotADirectoryError):
            return []
        except (OSError, ValueError, TypeError, KeyError) as error:
            _log.warning("the standby energy in %s cannot be read: %s", self._path, error)
            return []
        return spans

    def save(self, spans: Iterable[_Span]) -> None:
        saved = {
            "version": _FILE_VERSION,
            "orchestrator": self._orchestrator,
            "saved_at": time.time(),
            "uptime_seconds": _uptime_seconds(),
            "reports": list(map(astuple, spans)),
        }
        try:
            if not saved["reports"]:
                self._path.unlink(missing_ok=True)
                return
            with atomic_write(self._path, 0o644) as file:
                file.write(json.dumps(saved).encode())
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                _log.warning(
                    "standby energy that the orchestrator lacks will not outlast this agent, "
                    "since %s cannot be written: %s",
                    *(self._path, error.strerror),
                )


class StandbyLog:
    def __init__(
        self, take: Callable[[], StandbyTally], source: str, boot_id: str, file: StandbyFile | None
    ) -> None:
        self._take, self._source, self._boot_id, self._file = take, source, boot_id, file
        self._unconfirmed = deque(file.load() if file else (), maxlen=_MOST_REPORTS)
        # Once this one is confirmed, the file is of no more use.
        self._last_saved = self._unconfirmed[-1] if self._unconfirmed else None
        # The latest report, if it may still grow because it was never sent.
        self._open: _Span | None = None
        self._reports = 0
        self._send: Callable[[StandbyReport], None] | None = None
        self._is_wanted = True

    def connect(self, send: Callable[[StandbyReport], None], *, is_wanted: bool) -> None:
        """An orchestrator of the first release wants none, and would never confirm any."""
        self._send, self._is_wanted, self._open = send, is_wanted, None
        if not is_wanted:
            self._unconfirmed.clear()
        for span in self._unconfirmed:
            send(span.to_wire())

    def disconnect(self) -> None:
        self._send = None

    def confirm(self, id: StandbyId) -> None:
        """This report is in the ledger, and so are those that were sent before it."""
        ids = [(span.boot_id, span.number) for span in self._unconfirmed]
        if (id.boot_id, id.number) in ids:
            for _ in range(ids.index((id.boot_id, id.number)) + 1):
                if self._unconfirmed.popleft() is self._last_saved and self._file:
                    self._file.save(())

    async def keep_reporting(self) -> None:
        saved_at = time.monotonic()
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            self.report()
            if self._send is None and time.monotonic() - saved_at > _SAVING_SECONDS:
                saved_at = time.monotonic()
                self.save()

    def report(self) -> None:
        """All that the meter has seen outside runs since the last report."""
        seen = self._take()
        if not (seen.seconds > 0 and self._is_wanted):
            return
        span = self._open
        if span is None or span.seconds >= _LONGEST_REPORT_SECONDS:
            self._reports += 1
            span = _Span(self._boot_id, self._reports, self._source, 0.0, 0.0, 0.0, 0.0)
            self._unconfirmed.append(span)
        span.ended_at = _uptime_seconds()
        span.seconds += seen.seconds
        # No running device is free. A model gives 0 when nobody has told it the idle power.
        span.read_seconds += seen.read_seconds if seen.joules > 0 else 0.0
        span.joules += seen.joules
        if self._send:
            self._send(span.to_wire())
        else:
            self._open = span

    def save(self) -> None:
        """Leave what is not confirmed to the next agent process, in case this one ends."""
        if self._file:
            self._file.save(self._unconfirmed)
            self._last_saved = self._unconfirmed[-1] if self._unconfirmed else None


def _uptime_seconds() -> float:
    return time.monotonic() + suspended_seconds()
