"""The time that rounds take beyond their plans, and the reserve that its spread calls for."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedjoule._model.history import RoundRecord
from fedjoule._model.scenario import Scenario, shortest_tdma_run_seconds

_WINDOW_ROUNDS = 32
# Until rounds have been seen, their spread is taken to be this share of a round. Near the shortest
# run time is dear, so it is also held to a share of the time to spare.
_PRIOR_SPREAD = 0.03
_PRIOR_SPARE_SHARE = 0.004
# However calm the rounds have been, the last may not be: this share of that spread stays.
_LASTING_SHARE = 0.7
# Later rounds can make up for an early overrun, but nothing makes up for the last round's. So the
# reserve is a fixed number of spreads, however many rounds are to go.
_RESERVE_SPREADS = 4.0
# Stalls on a real host are far longer than the usual spread. Cover them where that costs little.
_STALL_SPREADS = 30.0
_LEAST_STALL_SECONDS = 1.0
_CHEAP_SHARE = 0.02
# A run of a few seconds needs more than that share.
_HICCUP_SECONDS = 0.25
_HICCUP_SHARE = 0.15
# A mean overrun is expected again only where it is this many standard errors above zero.
_STANDARD_ERRORS = 3.0
# The first round is cold, and is forgotten once this many have been seen. Until then, and while
# there are rounds enough to make up for a mistake, it is believed only up to this share of a round.
_WARM_ROUNDS = 3
_COLD_SHARE = 0.05
_ROUNDS_TO_MAKE_UP = 2
# Until rounds have shown it, each is expected to wait this share of the longest that it could.
_PRIOR_WAIT_SHARE = 0.25
_WAITS_KEPT = 8


class Allowance(NamedTuple):
    """Time to keep from the policy, over all the rounds to go."""

    overhead_seconds: float
    reserve_seconds: float


class _Round(NamedTuple):
    setup_seconds: float
    # After the setup: the time beyond the plan, and the part that no slow device accounts for.
    overrun_seconds: float
    transport_seconds: float


class RoundTiming:
    """Follows the setup of rounds, their overruns, and the gaps between them."""

    def __init__(self, scenario: Scenario, virtual_clock: bool, transport_seconds: float) -> None:
        deadline = scenario.deadline_seconds
        hiccup = min(_HICCUP_SECONDS, _HICCUP_SHARE * deadline)
        self._most_stall_seconds = 0.0 if virtual_clock else max(_CHEAP_SHARE * deadline, hiccup)
        spare = max(deadline - shortest_tdma_run_seconds(scenario), 0.0)
        spread = min(_PRIOR_SPREAD * scenario.period_seconds, _PRIOR_SPARE_SHARE * spare)
        self._prior_spread = math.hypot(spread, transport_seconds / _RESERVE_SPREADS)
        self._least_spread = _LASTING_SHARE * spread
        self._prior_overhead_seconds = transport_seconds
        self._cold_seconds = _COLD_SHARE * scenario.period_seconds
        self._rounds: deque[_Round] = deque(maxlen=_WINDOW_ROUNDS)
        self._gaps: deque[float] = deque(maxlen=_WINDOW_ROUNDS)
        self._last_end_seconds: float | None = None
        self._seen = 0
        # The longest that other runs in its cells may keep a round waiting, and what they did.
        self.longest_wait_seconds = 0.0
        self._waits: deque[float] = deque(maxlen=_WAITS_KEPT)

    def observe(self, record: RoundRecord) -> None:
        self._gaps.extend(self._gap_until(record.start_seconds))
        self._last_end_seconds = record.start_seconds + record.duration_seconds
        setup = float(np.nan_to_num(record.setup_seconds))
        overrun = record.duration_seconds - setup - record.planned_seconds
        if not math.isfinite(overrun):
            return
        # Kept apart, since it ends when the other run does.
        waited = min(record.cell_wait_seconds, max(overrun, 0.0))
        overrun -= waited
        if waited or self.longest_wait_seconds:
            self._waits.append(waited)
        compute, upload = np.nan_to_num([record.compute_seconds, record.upload_seconds], posinf=0)
        busy = (compute + upload).max(initial=0.0)
        if self._seen == 0:
            # Apps load their data in the first round. Do not take that for a cost of every round.
            busy = compute.max(initial=0.0) + upload.sum() if busy > record.planned_seconds else 0
        self._seen += 1
        late = max(float(busy) - record.planned_seconds, 0.0)
        self._rounds.append(_Round(setup, overrun, overrun - min(late, max(overrun, 0.0))))
        if self._seen == _WARM_ROUNDS:
            self._rounds.popleft()
            if self._gaps:
                self._gaps.popleft()

    @property
    def setup_seconds(self) -> float:
        """How long a round usually takes before its plan's clock starts."""
        setups = [seen.setup_seconds for seen in self._rounds]
        return _usual(setups) if setups else self._prior_overhead_seconds

    def forget_gap(self) -> None:
        self._last_end_seconds = None

    def allowance(self, rounds_left: int, elapsed_seconds: float) -> Allowance:
        """Each round to go is followed by a gap, the last one too: it is still to be evaluated."""
        gaps = [*self._gaps, *self._gap_until(elapsed_seconds)]
        setups = [seen.setup_seconds for seen in self._rounds]
        transport = _steady_part([seen.transport_seconds for seen in self._rounds])
        gap, setup = _usual(gaps), _usual(setups)
        surprises = [s.setup_seconds + s.overrun_seconds - setup - transport for s in self._rounds]
        variance = _mean_square(surprises) + _mean_square([seen - gap for seen in gaps])
        if self._seen < _WARM_ROUNDS and rounds_left > _ROUNDS_TO_MAKE_UP:
            variance = min(variance, self._cold_seconds**2)
        spread = math.sqrt(variance + self._prior_spread**2 / (1 + self._seen))
        spread = max(spread, self._least_spread)
        stall = max(_STALL_SPREADS * math.sqrt(variance), _LEAST_STALL_SECONDS)
        reserve = max(_RESERVE_SPREADS * spread, min(stall, self._most_stall_seconds))
        overhead = self._overhead(gap + setup + transport, rounds_left)
        if longest_wait := self.longest_wait_seconds:
            # Nothing makes up for the last round's wait, so all of that one is held back.
            overhead += (rounds_left - 1) * min(self._usual_wait_seconds, longest_wait)
            reserve += longest_wait
        return Allowance(overhead, reserve)

    @property
    def _usual_wait_seconds(self) -> float:
        prior = _PRIOR_WAIT_SHARE * self.longest_wait_seconds
        return (prior + sum(self._waits)) / (1 + len(self._waits))

    def _overhead(self, round_seconds: float, rounds_left: int) -> float:
        prior = self._prior_overhead_seconds if self._seen < _WARM_ROUNDS else 0.0
        later = min(round_seconds, self._cold_seconds) if self._seen == 1 else round_seconds
        soon = min(rounds_left, _ROUNDS_TO_MAKE_UP)
        return soon * max(round_seconds, prior) + (rounds_left - soon) * max(later, prior)

    def _gap_until(self, start_seconds: float) -> list[float]:
        if self._last_end_seconds is None:
            return []
        return [max(start_seconds - self._last_end_seconds, 0.0)]


def _usual(seconds: Sequence[float]) -> float:
    """The mean, with the largest cut down to the next, so one stall is not expected every round."""
    if len(seconds) < 2:
        return sum(seconds)
    *rest, _ = sorted(seconds)
    return (sum(rest) + rest[-1]) / len(seconds)


def _steady_part(seconds: Sequence[float]) -> float:
    """The usual value, shrunk towards zero as far as chance could explain it."""
    usual = _usual(seconds)
    if len(seconds) < 2 or usual <= 0:
        return 0.0
    # Judged on the low side, which stalls do not reach.
    variance = 2 * _mean_square([min(value - usual, 0.0) for value in seconds])
    return max(usual - _STANDARD_ERRORS**2 * variance / (len(seconds) - 1) / usual, 0.0)


def _mean_square(seconds: Sequence[float]) -> float:
    return sum(value * value for value in seconds) / max(len(seconds), 1)
