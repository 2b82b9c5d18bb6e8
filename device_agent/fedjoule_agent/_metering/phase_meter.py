"""Split a meter's energy among the phases of a round, and standby."""

import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from fedjoule._model import EnergyReport
from fedjoule._types import Phase
from fedjoule_agent.drivers import Meter, Reading
from fedjoule_agent.drivers._base import LostCountError, checked_reading

_log = logging.getLogger(__name__)

_FASTEST_PERIOD_SECONDS = 0.1
# Standby has no phases to tell apart, so the meter is read less often.
_FASTEST_STANDBY_PERIOD_SECONDS = 1.0
_STANDBY_SLOWING = 2
# The present power is a mean over at least this long, and is unknown without a recent reading.
_PRESENT_SECONDS = 1.0
_STALE_SECONDS = 5.0
# A counter's step over failed readings is still true, unless the gap could hide a wrap or a reset.
_LONGEST_BRIDGE_SECONDS = 5.0
# Readings further apart than this have a gap between them, as when the agent was stopped. Power
# may have been anything meanwhile, but a counter has counted on, until it could have wrapped.
_LONGEST_SPAN_PERIODS = 5
_LONGEST_SPAN_SECONDS = 2.0
_LONGEST_COUNTED_SECONDS = 60.0
# A round waits for its report, so a plug that has gone silent must not hold it up.
_PATIENCE_SECONDS = 0.3
# A run's first and last readings have no others to stand in for them.
_END_PATIENCE_SECONDS = 2.0

_LEAST_SUSPEND_SECONDS = 0.5

_by_phase: Callable[[], defaultdict[Phase, float]] = partial(defaultdict, float)


def suspended_seconds() -> float:
    """How long the machine has slept since it booted. The monotonic clock leaves that out.

    It comes out too short, and never too long, if the thread is held up between the two clocks.
    """
    if not hasattr(time, "CLOCK_BOOTTIME"):
        return 0.0
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


@dataclass
class _Tally:
    """What has been seen since the last report."""

    seconds: defaultdict[Phase, float] = field(default_factory=_by_phase)
    longest_stretch_seconds: defaultdict[Phase, float] = field(default_factory=_by_phase)
    # The longest gap in a counter's readings that the phase shared with another.
    shared_gap_seconds: defaultdict[Phase, float] = field(default_factory=_by_phase)
    joules: defaultdict[Phase, float] = field(default_factory=_by_phase)
    idle_joules: defaultdict[Phase, float] = field(default_factory=_by_phase)
    missed_seconds: float = 0.0


@dataclass
class StandbyTally:
    """What has been seen outside runs."""

    seconds: float = 0.0
    # The part of that time which had readings, and its energy.
    read_seconds: float = 0.0
    joules: float = 0.0


class PhaseMeter:
    """Share the energy between two readings among the phases between them, by their time.

    So the phases and standby always sum to the meter's total. Time without readings adds no
    energy, and is never made up for by scaling: it lowers the report's coverage. Time whose
    reading is merely late goes into the next report.
    """

    def __init__(
        self,
        meter: Meter,
        idle_watts: float | None,
        clock: Callable[[], float] = time.monotonic,
        suspended: Callable[[], float] = suspended_seconds,
    ) -> None:
        self._meter = meter
        self._idle_watts = idle_watts
        self._clock, self._suspended = clock, suspended
        self._is_exact = meter.resolution_seconds == 0
        self._period_seconds = max(meter.resolution_seconds, _FASTEST_PERIOD_SECONDS)
        # `enter` takes only the second lock, which is never held while the meter is read.
        self._reading_lock = threading.Lock()
        self._tally_lock = threading.RLock()
        self._wake = threading.Event()
        self._sampler: threading.Thread | None = None
        self._errand: threading.Thread | None = None
        self._warned = False
        self._caveat = meter.caveat
        # None in standby.
        self._phase: Phase | None = "idle"
        self._is_on = False
        self._begin()

    def _begin(self) -> None:
        self._tally = _Tally()
        self._counted_until = self._last_time = self._clock()
        self._suspended_seconds = max(self._suspended(), self._suspended())
        self._stretch_seconds = 0.0
        self._last: Reading | None = None
        self._in_gap = False
        # The time since the last reading, which has no energy yet.
        self._unread_seconds = _by_phase()
        self._unread_standby_seconds = 0.0
        self._standby = StandbyTally()
        # The seconds and the joules between each two of the latest readings.
        self._recent: deque[tuple[float, float]] = deque()
        self._recent_seconds = 0.0

    def start(self) -> None:
        """Take a first reading, and count from it."""
        self.stop()
        with self._tally_lock:
            patience_seconds = self._end_patience_seconds()
            self._begin()
        self._report(patience_seconds, is_last=True)
        self._switch_on()

    def stand_by(self) -> None:
        """Count what follows as standby, and also whatever no report has taken. Never waits."""
        with self._tally_lock:
            if not (was_on := self._is_on):
                self._begin()
            self._advance()
            tally, self._tally = self._tally, _Tally()
            seconds = sum(tally.seconds.values())
            self._standby.seconds += seconds
            self._standby.read_seconds += max(seconds - tally.missed_seconds, 0.0)
            self._standby.joules += sum(tally.joules.values())
            self._unread_standby_seconds += sum(self._unread_seconds.values())
            self._unread_seconds.clear()
            self._switch(None)
        if not was_on:
            self._switch_on()
            self._sample() if self._is_exact else self._wake.set()

    def read_now(self, *, is_patient: bool) -> None:
        """Take a fresh reading, so that what follows shares none with what came before."""
        patience_seconds = self._end_patience_seconds() if is_patient else _PATIENCE_SECONDS
        self._sample_within(patience_seconds, None, waits_for_earlier=True)

    def take_standby(self) -> StandbyTally:
        """All since the last call, up to the latest reading. Never waits for a real meter."""
        if self._is_exact and self._phase is None:
            self._sample()
        with self._tally_lock:
            self._advance()
            unread_seconds = self._counted_until - self._last_time
            if self._last is None or (self._in_gap and unread_seconds > _LONGEST_BRIDGE_SECONDS):
                self._book_unread_standby()
            standby, self._standby = self._standby, StandbyTally()
        return standby

    def present_watts(self) -> float | None:
        """None without a recent reading. Never waits for a real meter."""
        if self._is_exact:
            self._sample()
        with self._tally_lock:
            self._advance()
            is_stale = self._counted_until - self._last_time > max(
                _STALE_SECONDS, 2 * self._sampling_seconds
            )
            if is_stale or self._in_gap or self._last is None or not self._recent:
                return None
            seconds, joules = map(sum, zip(*self._recent, strict=True))
        # A model gives 0 when nobody has told it the idle power.
        return joules / seconds if joules > 0 else None

    def stop(self) -> None:
        self._is_on = False
        sampler, self._sampler = self._sampler, None
        if sampler is not None:
            self._wake.set()
            sampler.join(_PATIENCE_SECONDS)

    def enter(self, phase: Phase) -> None:
        """Count what follows as `phase`. Never waits for a real meter."""
        if phase == (earlier := self._phase):
            return
        if self._is_exact:
            self._sample(then=partial(self._switch, phase))
            return
        with self._tally_lock:
            self._advance()
            self._switch(phase)
        if earlier is None or self._meter.resolution_seconds <= _FASTEST_PERIOD_SECONDS:
            self._wake.set()

    def take(self, patience_seconds: float = _PATIENCE_SECONDS) -> EnergyReport:
        """Report everything since the last `take` or `start`, up to a fresh reading."""
        return self._report(patience_seconds, is_last=False)

    def take_last(self) -> EnergyReport:
        """As `take`, but leave nothing for a later report."""
        return self._report(self._end_patience_seconds(), is_last=True)

    def _switch_on(self) -> None:
        self._is_on = True
        if not self._is_exact:
            self._sampler = threading.Thread(target=self._keep_sampling, name="meter", daemon=True)
            self._sampler.start()

    @property
    def _sampling_seconds(self) -> float:
        if self._phase is not None:
            return self._period_seconds
        return max(_STANDBY_SLOWING * self._period_seconds, _FASTEST_STANDBY_PERIOD_SECONDS)

    def _end_patience_seconds(self) -> float:
        return _PATIENCE_SECONDS if self._in_gap else _END_PATIENCE_SECONDS

    def _report(self, patience_seconds: float, is_last: bool) -> EnergyReport:
        reports: list[EnergyReport] = []

        def close_once() -> None:
            with self._tally_lock:
                if not reports:
                    reports.append(self._close_tally(is_last))

        self._sample_within(patience_seconds, close_once, waits_for_earlier=is_last)
        with self._tally_lock:
            self._advance()
            close_once()
        return reports[0]

    def _sample_within(
        self, patience_seconds: float, then: Callable[[], None] | None, *, waits_for_earlier: bool
    ) -> None:
        if waits_for_earlier and self._errand is not None:
            asked_at = time.monotonic()
            self._errand.join(patience_seconds)
            patience_seconds -= time.monotonic() - asked_at
        if self._is_exact:
            self._sample(then)
        elif self._errand is None or not self._errand.is_alive():
            self._errand = threading.Thread(target=self._sample, args=[then], daemon=True)
            self._errand.start()
            self._errand.join(patience_seconds)

    def _keep_sampling(self) -> None:
        while True:
            if self._wake.wait(self._sampling_seconds):
                self._wake.clear()
            if self._sampler is not threading.current_thread():
                return
            self._sample()

    def _sample(self, then: Callable[[], None] | None = None) -> None:
        with self._reading_lock:
            reading = self._read()
            with self._tally_lock:
                self._advance()
                if reading is None:
                    self._in_gap = True
                elif self._stands_still(reading):
                    if self._counted_until - self._last_time > 10 * self._period_seconds:
                        self._in_gap = True
                        self._warn_once("its counter stands still.")
                else:
                    self._count(reading)
                if then is not None:
                    then()

    def _read(self) -> Reading | None:
        try:
            reading = checked_reading(self._meter)
        # Whatever a third party's driver raises, training goes on.
        except Exception as error:
            if isinstance(error, LostCountError):
                self._last = None
            self._warn_once(str(error))
            return None
        if self._meter.caveat not in (None, self._caveat):
            self._caveat = self._meter.caveat
            _log.warning("%s", self._caveat)
        return reading

    def _stands_still(self, reading: Reading) -> bool:
        """A running device is never free, so a real counter that has not moved has told nothing."""
        return not self._is_exact and reading.joules is not None and reading == self._last

    def _warn_once(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            _log.warning(
                "The %s meter gave no reading, so energy is missing for that time: %s",
                self._meter.kind,
                cause,
            )

    def _advance(self) -> None:
        now = self._clock()
        seconds, self._counted_until = now - self._counted_until, now
        if (slept := self._suspended() - self._suspended_seconds) > _LEAST_SUSPEND_SECONDS:
            self._suspended_seconds += slept
            seconds, self._last = seconds + slept, None
            self._warn_once(f"the machine was suspended for {slept:.0f} s.")
        if self._phase is None:
            self._unread_standby_seconds += seconds
        elif seconds > 0:
            self._unread_seconds[self._phase] += seconds
            self._stretch_seconds += seconds
            longest = self._tally.longest_stretch_seconds
            if self._stretch_seconds > longest[self._phase]:
                longest[self._phase] = self._stretch_seconds

    def _switch(self, phase: Phase | None) -> None:
        self._phase, self._stretch_seconds = phase, 0.0

    def _count(self, reading: Reading) -> None:
        tally, unread = self._tally, self._unread_seconds
        span_seconds = self._counted_until - self._last_time
        standby_seconds = self._unread_standby_seconds
        unread_seconds = sum(unread.values()) + standby_seconds
        if unread_seconds == 0 and self._last is not None:
            return
        joules = self._joules_since_last(reading, span_seconds)
        if joules is None:
            tally.missed_seconds += sum(unread.values())
            self._recent.clear()
        else:
            self._note_recent(span_seconds, joules)
            if standby_seconds:
                self._standby.read_seconds += standby_seconds
                self._standby.joules += joules * standby_seconds / unread_seconds
            idle_joules = (self._known_idle_watts() or 0.0) * span_seconds
            for phase, seconds in unread.items():
                tally.joules[phase] += joules * seconds / unread_seconds
                tally.idle_joules[phase] += idle_joules * seconds / unread_seconds
                if self._in_gap and len(unread) > 1:
                    gaps = tally.shared_gap_seconds
                    gaps[phase] = max(gaps[phase], span_seconds)
        self._book_unread_time()
        if standby_seconds:
            self._book_unread_standby()
        self._last, self._last_time, self._in_gap = reading, self._counted_until, False

    def _note_recent(self, seconds: float, joules: float) -> None:
        recent = self._recent
        self._recent_seconds = self._recent_seconds + seconds if recent else seconds
        recent.append((seconds, joules))
        while recent[0][0] <= self._recent_seconds - _PRESENT_SECONDS:
            self._recent_seconds -= recent.popleft()[0]

    def _book_unread_standby(self) -> None:
        self._standby.seconds += self._unread_standby_seconds
        self._unread_standby_seconds = 0.0

    def _book_unread_time(self) -> None:
        for phase, seconds in self._unread_seconds.items():
            self._tally.seconds[phase] += seconds
        self._unread_seconds.clear()

    def _joules_since_last(self, reading: Reading, span_seconds: float) -> float | None:
        last = self._last
        if last is None:
            return None
        if reading.joules is not None and last.joules is not None:
            return self._counted_joules(reading.joules - last.joules, span_seconds)
        if self._in_gap or reading.watts is None or last.watts is None:
            return None
        if self._was_unwatched(span_seconds, _LONGEST_SPAN_SECONDS):
            return None
        return (reading.watts + last.watts) / 2 * span_seconds

    def _counted_joules(self, joules: float, span_seconds: float) -> float | None:
        if joules < 0 or (self._in_gap and span_seconds > _LONGEST_BRIDGE_SECONDS):
            return None
        if self._is_exact:
            return joules
        # A counter moves in steps, so a short span may hold a whole one.
        most_joules = self._meter.plausible_watts[1] * (span_seconds + self._period_seconds)
        if joules > most_joules:
            self._warn_once(f"its counter leapt by {joules:.4g} J in {span_seconds:.2g} s.")
            return None
        return None if self._was_unwatched(span_seconds, _LONGEST_COUNTED_SECONDS) else joules

    def _was_unwatched(self, span_seconds: float, longest_seconds: float) -> bool:
        if span_seconds <= max(longest_seconds, _LONGEST_SPAN_PERIODS * self._sampling_seconds):
            return False
        self._warn_once(f"it went unread for {span_seconds:.0f} s.")
        return True

    def _known_idle_watts(self) -> float | None:
        return self._meter.idle_watts if self._idle_watts is None else self._idle_watts

    def _expects_reading(self) -> bool:
        is_recent = self._counted_until - self._last_time <= _LONGEST_BRIDGE_SECONDS
        return self._last is not None and not self._in_gap and is_recent

    def _close_tally(self, is_last: bool) -> EnergyReport:
        if is_last or not self._expects_reading():
            self._tally.missed_seconds += sum(self._unread_seconds.values())
            self._book_unread_time()
        tally, self._tally = self._tally, _Tally()
        for phase in self._unread_seconds:
            self._tally.longest_stretch_seconds[phase] = tally.longest_stretch_seconds[phase]
        self._stretch_seconds = 0.0
        seconds = sum(tally.seconds.values())
        above_idle = {p: max(j - tally.idle_joules[p], 0.0) for p, j in tally.joules.items()}
        resolution_seconds = self._meter.resolution_seconds
        return EnergyReport(
            source=self._meter.source,
            covers=self._meter.covers,
            seconds=dict(tally.seconds),
            joules=dict(tally.joules),
            above_idle_joules={} if self._known_idle_watts() is None else above_idle,
            coverage=max(1 - tally.missed_seconds / seconds, 0.0) if tally.joules else 0.0,
            unresolved=tuple(
                phase
                for phase, longest in tally.longest_stretch_seconds.items()
                if phase in tally.seconds
                and longest < max(resolution_seconds, tally.shared_gap_seconds[phase])
            ),
        )
