"""Which run has which devices, and which runs wait for them, in order."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fedjoule import FedjouleError, InputError
from fedjoule._atomic import atomic_write
from fedjoule._text import named

_log = logging.getLogger(__name__)

FILE_NAME = "queue.json"
_VERSION = 1
_KEPT = ("run_id", "name", "policy", "queued_at", "has_turn", "grace_seconds")
# Each holds a call open, and an operator's runs in progress need calls too.
MOST_QUEUED = 100
# A caller that is waiting on a call notices a loss at once, and is back within this.
RETURN_SECONDS = 3.0
_GRACE_SECONDS = 30.0


@dataclass(kw_only=True, eq=False)
class Place:
    """A run's claim on its devices, from its request to its end."""

    run_id: str
    name: str
    # Empty for the orchestrator's, as it is when the run starts.
    policy: str
    devices: frozenset[str]
    # Unix time. It orders the queue.
    queued_at: float
    has_turn: bool = False
    # How long the place is kept for a caller that has been cut off.
    grace_seconds: float = _GRACE_SECONDS
    # Its run is ending, so its devices are worth waiting for, even without --queue.
    is_leaving: bool = False
    # Set while the caller is away.
    expiry: asyncio.TimerHandle | None = None
    # Until then, on the monotonic clock, even a run that will not queue waits for that caller.
    firm_until: float = 0.0

    @property
    def is_away(self) -> bool:
        return self.expiry is not None

    def __str__(self) -> str:
        return label(self.run_id, self.name)


def label(run_id: str, name: str) -> str:
    return f"{run_id} ({name!r})" if name else run_id


class Turns:
    """A run goes once no run ahead of it has or wants one of its devices. So none starves.

    `on_left` is told the id of each run that gives up its place.
    """

    def __init__(self, state_dir: Path, on_left: Callable[[str], object]) -> None:
        self.places: dict[str, Place] = {}
        self._path, self._on_left = state_dir / FILE_NAME, on_left
        self._changed = asyncio.Event()
        self._is_closed = False

    def restore(self, cut_off: Iterable[Place], is_over: Callable[[str], bool]) -> None:
        """After a restart, keep each run's place until its caller is back."""
        places = (*self._read(), *cut_off)
        self.places = {place.run_id: place for place in places if not is_over(place.run_id)}
        for place in self.places.values():
            self._start_grace(place, RETURN_SECONDS)
        self.note_change()

    def live_runs(self) -> dict[str, bool]:
        """By id, whether each run with a place has its turn. Any thread may call this."""
        return {place.run_id: place.has_turn for place in list(self.places.values())}

    def in_order(self) -> list[Place]:
        return sorted(self.places.values(), key=lambda place: (not place.has_turn, place.queued_at))

    def shown(self) -> list[Place]:
        """Less those of interrupted runs, which are kept a moment only in case of a glitch."""
        return [p for p in self.in_order() if not p.is_away or p.grace_seconds > RETURN_SECONDS]

    def ahead_of(self, place: Place) -> list[Place]:
        """The runs that this one waits for."""
        order = [] if place.has_turn else self.in_order()
        earlier = order[: order.index(place)] if order else []
        return [other for other in earlier if not other.devices.isdisjoint(place.devices)]

    def by_device(self) -> dict[str, Place]:
        """For each device that is spoken for, the run that has it or is next."""
        places = [place for place in self.in_order() if not (place.is_away or place.is_leaving)]
        return {id: place for place in reversed(places) for id in place.devices}

    def next_ticket(self) -> float:
        """Behind all others, even if the clock has been set back."""
        return max([time.time(), *(place.queued_at + 1e-3 for place in self.places.values())])

    def enter(self, place: Place) -> Place:
        """A run that has a place already goes back to that one."""
        place = self.places.setdefault(place.run_id, place)
        if place.expiry:
            place.expiry.cancel()
        place.expiry, place.is_leaving, place.grace_seconds = None, False, _GRACE_SECONDS
        self.note_change()
        return place

    async def wait(self, place: Place, on_wait: Callable[[str], object]) -> None:
        """Until it is this run's turn. `on_wait` is told why it waits, whenever that changes."""
        told = ""
        while (ahead := self.ahead_of(place)) or self._is_closed:
            if ahead and (why := _describe_wait(place, ahead)) != told:
                on_wait(told := why)
            await self._changed.wait()
        self._give_turn(place)

    async def take(self, place: Place) -> None:
        """For a run that will not queue. It goes before runs whose callers have not come back."""
        while ahead := self.ahead_of(place):
            if busy := [other for other in ahead if not (other.is_away or other.is_leaving)]:
                raise FedjouleError(
                    f"{_describe_wait(place, busy)}, and a device takes one run at a time. Give "
                    f"--queue to wait your turn, or end it with `fedjoule stop {busy[0].run_id}`."
                )
            now = time.monotonic()
            if lapsed := [other for other in ahead if other.is_away and other.firm_until <= now]:
                self.leave(lapsed[0].run_id)
                continue
            seconds = min((o.firm_until - now for o in ahead if o.is_away), default=None)
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._changed.wait()
        self._give_turn(place)

    def require_room(self) -> None:
        if sum(not place.has_turn for place in self.places.values()) > MOST_QUEUED:
            raise FedjouleError(
                f"--queue: {MOST_QUEUED} runs are waiting already, which is the most that an "
                "orchestrator takes. Try again later, or stop some."
            )

    def keep(self, place: Place, grace_seconds: float, firm_seconds: float = 0.0) -> None:
        """Its caller has gone, and may come back."""
        place.grace_seconds, place.is_leaving = grace_seconds, False
        self._start_grace(place, firm_seconds)
        self.note_change()

    def leave(self, run_id: str) -> None:
        if place := self.places.pop(run_id, None):
            if place.expiry:
                place.expiry.cancel()
            self._on_left(run_id)
            self.note_change()

    def close(self) -> None:
        """From now on no run gets a turn, and the next start finds the places as they are."""
        self._is_closed = True

    def note_change(self) -> None:
        if not self._is_closed:
            self._write()
        self._changed.set()
        self._changed = asyncio.Event()

    def _give_turn(self, place: Place) -> None:
        place.has_turn = True
        self.note_change()

    def _start_grace(self, place: Place, firm_seconds: float) -> None:
        if place.expiry:
            place.expiry.cancel()
        loop = asyncio.get_running_loop()
        place.expiry = loop.call_later(place.grace_seconds, self.leave, place.run_id)
        place.firm_until = time.monotonic() + firm_seconds

    def _write(self) -> None:
        """Callers bring their tickets back, so the order outlasts even the loss of this file."""
        places = [
            {name: getattr(place, name) for name in _KEPT} | {"devices": sorted(place.devices)}
            for place in self.places.values()
        ]
        try:
            if places:
                with atomic_write(self._path, syncs=False) as file:
                    file.write(json.dumps({"version": _VERSION, "places": places}).encode())
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            _log.warning("cannot write %s: %s", self._path, error.strerror)

    def _read(self) -> list[Place]:
        try:
            document = json.loads(self._path.read_bytes())
            if (version := document["version"]) <= _VERSION:
                return list(map(_place_of, document["places"]))
        except FileNotFoundError:
            return []
        except (OSError, ValueError, KeyError, TypeError) as error:
            _log.warning("%s is not used, since it cannot be read: %r", self._path, error)
            return []
        raise InputError(
            f"{self._path} has version {version}, newer than the version {_VERSION} that this "
            "fedjoule reads. Upgrade fedjoule."
        )


def _place_of(entry: dict[str, str]) -> Place:
    return Place(
        run_id=str(entry["run_id"]),
        name=str(entry["name"]),
        policy=str(entry["policy"]),
        devices=frozenset(map(str, entry["devices"])),
        queued_at=float(entry["queued_at"]),
        has_turn=bool(entry["has_turn"]),
        grace_seconds=float(entry["grace_seconds"]),
    )


def _describe_wait(place: Place, ahead: Sequence[Place]) -> str:
    first, shared = ahead[0], named(sorted(ahead[0].devices & place.devices))
    if not first.has_turn:
        text = f"run {first} is waiting for {shared}"
    elif first.is_away:
        text = f"run {first} was cut off, and may come back for {shared}"
    else:
        text = f"run {first} is in progress on {shared}"
    if others := ahead[1:]:
        names = ", ".join(map(str, others[:3])) + ", ..." * (len(others) > 3)
        text += f"; also ahead of this one: {names}"
    return text
