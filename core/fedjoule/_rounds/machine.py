"""One round: its quorum, its stragglers and its retries. Events go in, and actions come out.

WAITING ─start─▶ RUNNING ─all have ended─▶ CHECKING ─Checked─▶ COMMITTED or FAILED
   ▲────────────────────────── Retry ─────────┘
"""

import math
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from fedjoule._rounds import events
from fedjoule._rounds.events import Action, Answered, Event, Failed
from fedjoule._rounds.uploads import Punctuality, Uploads

_ATTEMPTS = 3
_HEADWAY_BYTES = 10_000
_TOO_SLOW = "it was too slow, and was cancelled"
_OUTAGE = "its link was too weak to carry an update"
_HOPELESS_SLOTS = 100


def quorum_size(share: float, devices: int) -> int:
    return max(math.ceil(share * devices - 1e-9), 1)


class RoundRules(NamedTuple):
    round: int
    # With this many replies the rest are stragglers.
    quorum: int
    # How long a straggler may be overdue. None leaves that to the `Uploads`.
    patience_seconds: float | None = None
    # The strategy's own limit on each attempt.
    timeout_seconds: float = math.inf
    # How much later than others a device may be through no fault of its own.
    lag_seconds: float = 0.0
    # An evaluation is committed with whatever came.
    needs_quorum: bool = True


class RoundState(Enum):
    WAITING = auto()
    RUNNING = auto()
    CHECKING = auto()
    COMMITTED = auto()
    FAILED = auto()


class RoundMachine:
    """Does no I/O, and is told the time. Send it a `Tick` at `wake_at`."""

    def __init__(self, rules: RoundRules, punctuality: Punctuality) -> None:
        self.state = RoundState.WAITING
        self._rules, self._punctuality = rules, punctuality
        self._attempts_left = _ATTEMPTS
        self._most_kept_bytes: dict[str, int] = {}

    def start(
        self, ids: Sequence[str], uploads: Uploads, now: float, quorum: int = 0
    ) -> list[Action]:
        """Begin an attempt, in which these devices are being sent their tasks.

        A plan that has some devices sit out gives a `quorum` of its own, of those that are left.
        Absent devices count in that, so it is cut to the number that are given work.
        """
        self._rules = self._rules._replace(quorum=min(quorum, len(ids)) or self._rules.quorum)
        assert self.state is RoundState.WAITING
        self.state, self._uploads = RoundState.RUNNING, uploads
        self.started_at = self.ended_at = now
        self._attempts_left -= 1
        self._ids, self._open = ids, dict.fromkeys(ids)
        self._answers: dict[str, Answered] = {}
        self._failures: dict[str, Failed] = {}
        self._returned_at: dict[str, float] = {}
        self._quorum_at: float | None = None
        self._next_cut_off_at = now + self._rules.timeout_seconds
        uploads.start(now)
        return self._close_if_all_have_ended(now)

    @property
    def wake_at(self) -> float:
        is_running = self.state is RoundState.RUNNING
        return min(self._next_cut_off_at, self._uploads.wake_at) if is_running else math.inf

    def handle(self, event: Event, now: float) -> list[Action]:
        """An event that comes too late, or a second time, does nothing."""
        if isinstance(event, events.Checked):
            return [self._judge(event.faults)] if self.state is RoundState.CHECKING else []
        if self.state is not RoundState.RUNNING:
            return []
        if isinstance(event, events.Tick):
            actions = self._cancel_stragglers(now) + self._pass_on(event, now)
        elif isinstance(event, events.Returned):
            return self._reopen_task(event, now)
        elif event.id not in self._open:
            return []
        elif isinstance(event, events.Ready) and self._is_cut_off(event):
            actions = [events.CancelTask(event.id, _OUTAGE)]
            actions += self._pass_on(Failed(event.id, _OUTAGE), now)
        else:
            actions = self._pass_on(event, now)
        return actions + self._close_if_all_have_ended(now)

    def _is_cut_off(self, ready: events.Ready) -> bool:
        """A link that is far too weak is given a try only where the quorum needs it."""
        is_needed = len(self._answers) + len(self._open) <= self._rules.quorum
        return self._uploads.slots_needed(ready) > (_HOPELESS_SLOTS if is_needed else 1)

    def _pass_on(self, event: Event, now: float) -> list[Action]:
        if isinstance(event, (Answered, Failed)):
            self._end_task(event, now)
        grants = self._uploads.handle(event, now)
        for grant in grants:
            self._next_cut_off_at = min(self._next_cut_off_at, self._cut_off_at(grant.id))
        return [*grants]

    def _end_task(self, ending: Answered | Failed, now: float) -> None:
        del self._open[ending.id]
        if isinstance(ending, Answered):
            self._answers[ending.id] = ending
        else:
            self._failures[ending.id] = ending
        missing = self._rules.quorum - len(self._answers)
        # The rest are waited for no longer once they are not needed, or cannot be enough.
        if self._quorum_at is None and not 0 < missing <= len(self._open):
            self._quorum_at = self._next_cut_off_at = now

    def _reopen_task(self, event: events.Returned, now: float) -> list[Action]:
        if (failure := self._failures.get(event.id)) is None or failure.is_lasting:
            return []
        del self._failures[event.id]
        self._open[event.id], self._returned_at[event.id] = None, now
        if 0 < self._rules.quorum - len(self._answers) <= len(self._open):
            self._quorum_at = None
        self._next_cut_off_at = min(self._next_cut_off_at, now)
        return [events.ResendTask(event.id), *self._pass_on(event, now)]

    def _cut_off_at(self, id: str) -> float:
        rules, timeout_at = self._rules, self.started_at + self._rules.timeout_seconds
        if self._quorum_at is None:
            return timeout_at
        if (patience := rules.patience_seconds) is None:
            quorum_seconds = self._quorum_at - self.started_at
            patience = self._uploads.patience_seconds(id, quorum_seconds, self._punctuality)
        due_at = max(
            self._quorum_at, self._uploads.due_at(id), self._returned_at.get(id, -math.inf)
        )
        return min(timeout_at, due_at + rules.lag_seconds + patience)

    def _cancel_stragglers(self, now: float) -> list[Action]:
        actions: list[Action] = []
        if now >= self._next_cut_off_at:
            for id in [id for id in self._open if now >= self._cut_off_at(id)]:
                self._punctuality.stragglers.add(id)
                actions.append(events.CancelTask(id, _TOO_SLOW))
                actions += self._pass_on(Failed(id, _TOO_SLOW), now)
            self._next_cut_off_at = min(map(self._cut_off_at, self._open), default=math.inf)
        # The time that one straggler frees may have gone to another.
        return [a for a in actions if not isinstance(a, events.SendGrant) or a.id in self._open]

    def _close_if_all_have_ended(self, now: float) -> list[Action]:
        if self._open:
            return []
        self.state, self.ended_at = RoundState.CHECKING, now
        return [events.CheckReplies([id for id in self._ids if id in self._answers])]

    def _judge(self, faults: Mapping[str, str]) -> events.Verdict:
        rules = self._rules
        failed = self._failures | {id: Failed(id, why, True) for id, why in faults.items()}
        usable = [id for id in self._ids if id not in failed]
        if len(usable) >= rules.quorum or not rules.needs_quorum:
            self.state = RoundState.COMMITTED
            self._uploads.on_commit([self._answers[id] for id in usable], self._punctuality)
            return events.Commit(usable)
        failures = [failed[id] for id in self._ids if id in failed]
        lasting = [failure for failure in failures if failure.is_lasting]
        problem = (
            f"round {rules.round} has {len(usable)} of the {rules.quorum} updates "
            "that its quorum needs"
        )
        for id, reason, *_ in (lasting or failures)[:1]:
            problem += f"; on device {id!r}, {reason}"
        # A transfer that gets further each time will end, however often its link is cut.
        kept = self._most_kept_bytes
        if further := [f for f in failures if f.kept_bytes >= kept.get(f.id, 0) + _HEADWAY_BYTES]:
            kept.update((failure.id, failure.kept_bytes) for failure in further)
            self._attempts_left += 1
        may_retry = self._attempts_left and len(self._ids) - len(lasting) >= rules.quorum
        self.state = RoundState.WAITING if may_retry else RoundState.FAILED
        return events.Retry(problem) if may_retry else events.GiveUp(problem)
