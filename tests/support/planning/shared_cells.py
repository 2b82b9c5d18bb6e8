"""Several runs on one virtual clock, with the controller, machines and airtime of real ones."""

import heapq
import math
from dataclasses import dataclass, field, replace
from itertools import count, cycle

from fedjoule import Fleet
from fedjoule._control.pacing import request_upload
from fedjoule._model import as_wired
from fedjoule._rounds import (
    Airtime,
    CellIdentity,
    ChannelQueue,
    Punctuality,
    QueuedUploads,
    RoundMachine,
    RoundRules,
    events,
    planned_uploads,
)
from support.planning.rounds import as_planned, controller_for


@dataclass
class Slot:
    run: str
    # None on a wire.
    cell: str | None
    access: str
    start: float
    end: float
    watts: float


@dataclass(eq=False)
class _Attempt:
    run: str
    uploads: object
    parts: dict
    on_end: object
    machine: RoundMachine
    slots: dict = field(default_factory=dict)


class VirtualLab:
    """With `chance`, devices are early, late or lost at random. Otherwise they do as planned."""

    def __init__(self, chance=None):
        self.now, self.slots, self.ended_at, self.waited = 0.0, [], {}, {}
        self.airtime, self._chance = Airtime(), chance
        self._agenda, self._order, self._attempts, self._places = [], count(), [], {}

    def at(self, time, call, *arguments):
        heapq.heappush(self._agenda, (time, next(self._order), call, arguments))

    def play(self):
        for _ in range(1_000_000):
            first = min(self._attempts, key=lambda each: each.machine.wake_at, default=None)
            wake_at = first.machine.wake_at if first else math.inf
            if self._agenda and self._agenda[0][0] <= wake_at:
                self.now, _, call, arguments = heapq.heappop(self._agenda)
                call(*arguments)
            elif first:
                assert self.now <= wake_at < math.inf, "a round is stuck"
                self.now = wake_at
                self._feed(first, events.Tick())
            else:
                return self
        raise AssertionError("the runs do not end")

    def steer(self, run, scenario, policy="joint-tdma"):
        """Play a whole run from now, with a plan for each round."""
        place, started_at = self._join(run, scenario), self.now
        controller = controller_for(scenario, policy)

        def next_round():
            elapsed = self.now - started_at
            controller.expect_waits(place.longest_wait_seconds)
            round_plan = controller.plan_round(scenario.devices, elapsed)
            place.announce(round_plan.plan, round_plan.spare_seconds)
            uploads = planned_uploads(round_plan, place.seats, 0.0)

            def on_end():
                seconds = self.now - started_at - elapsed
                record = as_planned(round_plan, elapsed, duration_seconds=seconds)
                controller.observe(replace(record, cell_wait_seconds=uploads.waited_seconds))
                next_round() if round_plan.round < scenario.rounds else self.end(run)

            self._begin(run, uploads, round_plan.assignments, on_end)

        next_round()

    def repeat(self, run, round_plan, times, is_pushed=False):
        """Play one plan again and again from now: as rounds, or each device by itself."""
        place, queues = self._join(run, round_plan.plan.scenario), {}
        place.announce(round_plan.plan, round_plan.spare_seconds)
        groups = [[part] for part in round_plan.assignments]
        groups = groups if is_pushed else [round_plan.assignments]

        def go(parts, left):
            if not left:
                groups.remove(parts)
                return groups or self.end(run)
            device = parts[0].device
            if is_pushed:
                seat = place.seats[device.cell] if device.link == "radio" else None
                queue = queues.setdefault(device.cell, ChannelQueue())
                uploads = QueuedUploads(parts[0], queue, seat)
            else:
                uploads = planned_uploads(round_plan, place.seats)
            return self._begin(run, uploads, parts, lambda: go(parts, left - 1))

        for parts in [*groups]:
            go(parts, times)

    def end(self, run):
        """Also as a crash does it: no machine is told, and its devices fall silent."""
        if place := self._places.pop(run, None):
            place.leave()
            self.ended_at[run] = self.now
            self._attempts = [each for each in self._attempts if each.run != run]
            for slot in self.slots:
                slot.end = min(slot.end, self.now) if slot.run == run else slot.end

    def _join(self, run, scenario):
        place = self._places[run] = self.airtime.join(run)
        names = {device.cell for device in scenario.devices if device.link == "radio"}
        place.locate([CellIdentity(name) for name in sorted(names)])
        self.waited[run] = 0.0
        return place

    def _begin(self, run, uploads, parts, on_end):
        parts = {part.device.id: part for part in parts}
        machine = RoundMachine(RoundRules(1, len(parts), needs_quorum=False), Punctuality())
        self._attempts.append(attempt := _Attempt(run, uploads, parts, on_end, machine))
        machine.start(list(parts), uploads, self.now)
        for id, part in parts.items():
            seconds = sum(step.seconds for step in part.compute)
            if chance := self._chance:
                if chance.random() < 0.1:
                    lost_at = self.now + chance.uniform(0, 2 * seconds)
                    self.at(lost_at, self._feed, attempt, events.Failed(id, "it was lost"))
                seconds *= chance.choice([0.5, 1, 1, 1.5])
            request = request_upload(part, part.device.update_bits, None)
            self.at(self.now + seconds, self._feed, attempt, events.Ready(id, request))

    def _feed(self, attempt, event):
        if attempt not in self._attempts:
            return
        if isinstance(event, events.Answered | events.Failed):
            self._free(attempt, event.id)
        for action in attempt.machine.handle(event, self.now):
            if isinstance(action, events.SendGrant):
                self._send(attempt, action)
            elif isinstance(action, events.CancelTask):
                self._free(attempt, action.id)
            elif isinstance(action, events.CheckReplies):
                attempt.uploads.stop()
                self.waited[attempt.run] += attempt.uploads.waited_seconds
                self._attempts.remove(attempt)
                attempt.on_end()

    def _send(self, attempt, grant):
        part = attempt.parts[grant.id]
        device, start = part.device, grant.start_at
        assert start >= self.now - 1e-9 and grant.id not in attempt.slots
        assert grant.power_watts <= device.max_power_watts
        assert device.link == "radio" or abs(start - self.now) < 1e-9
        seconds, cell = device.update_bits / grant.rate_bps, device.cell
        cell = cell if device.link == "radio" else None
        slot = Slot(attempt.run, cell, part.access, start, start + seconds, grant.power_watts)
        attempt.slots[grant.id] = slot
        self.slots.append(slot)
        seconds *= self._chance.choice([0.5, 1, 1]) if self._chance else 1
        self.at(start + seconds, self._feed, attempt, events.Answered(grant.id))

    def _free(self, attempt, id):
        if slot := attempt.slots.get(id):
            slot.end = min(slot.end, self.now)


def overlapping(slots, tolerance=1e-6):
    """Each pair of slots that are in use at one time."""
    slots = sorted((slot for slot in slots if slot.start < slot.end), key=lambda slot: slot.start)
    for place, slot in enumerate(slots):
        for later in slots[place + 1 :]:
            if later.start >= slot.end - tolerance:
                break
            yield slot, later


def in_cells(scenario, *cells):
    """The devices in these cells, in turn. "" is that of [channel], and None a gigabit wire."""
    devices = [
        as_wired(device, 940e6) if cell is None else replace(device, cell=cell)
        for device, cell in zip(scenario.devices, cycle(cells))
    ]
    channels = {cell: scenario.channel for cell in cells if cell}
    return replace(scenario, cells=channels, devices=Fleet.from_devices(devices))
