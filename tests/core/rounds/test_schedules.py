"""Random schedules of late, slow, lost and repeating devices, against what must always hold."""

import heapq
import math
import random
from itertools import count, pairwise

from fedjoule._control.pacing import request_upload
from fedjoule._rounds import GrantedUploads, Punctuality, RoundMachine, RoundRules, events
from support.planning.rounds import first_round
from support.planning.scenarios import random_scenario

SCHEDULES = 10_000
POLICIES = ("joint-tdma", "pipelined-tdma", "governor", "joint-noma", "joint-fdma")


def fate_of(assignment, seconds, chance):
    """One device's events before its grant, as (seconds after the start, event)."""
    id, device = assignment.device.id, assignment.device
    request = request_upload(assignment, device.update_bits, device.gain * chance.uniform(0.1, 3))
    trained = sum(step.seconds for step in assignment.compute) * chance.choice([0.5, 1, 1, 2, 50])
    fate = [
        (chance.uniform(0, trained / 4), events.Received(id)),
        (trained, events.Ready(id, request)),
    ]
    if chance.random() < 0.25:
        failure = events.Failed(id, "it failed", is_lasting=chance.random() < 0.3)
        lost, away = chance.uniform(0, 2 * seconds), chance.uniform(0, seconds)
        fate += [(lost, failure)] * chance.choice([1, 2])
        if chance.random() < 0.5:
            again = max(lost + away, trained) * (1 + 1e-6)
            fate += [(lost + away, events.Returned(id)), (again, events.Ready(id, request))]
    return fate


def play_attempt(machine, round_plan, now, chance):  # noqa: C901
    """The verdict, its time, and from when to when each device held the channel."""
    ids, order = round_plan.plan.scenario.devices.ids, count()
    fates = [fate_of(a, round_plan.plan.round_seconds, chance) for a in round_plan.assignments]
    queue = sorted((now + after, next(order), event) for fate in fates for after, event in fate)
    bits = {a.device.id: a.device.update_bits for a in round_plan.assignments}
    endings, slots, past_slots, waiting = {}, {}, [], set()

    def end(id, how):
        assert id not in endings
        endings[id] = how
        if id in slots:
            slots[id][1] = min(slots[id][1], now)

    def as_a_delivery_reports(event):
        """One request for each sending of a task, and a return only after a loss."""
        id, ending = event.id, endings.get(event.id)
        if isinstance(event, events.Returned) and not isinstance(ending, events.Failed):
            return events.Received(id)
        if isinstance(event, events.Answered | events.Failed) and not ending:
            end(id, event)
        if isinstance(event, events.Ready) and not ending:
            event = events.Received(id) if id in waiting else event
            waiting.add(id)
        return event

    actions = machine.start(ids, GrantedUploads(round_plan), now)
    for _ in range(1000):
        for action in actions:
            if isinstance(action, events.SendGrant):
                id, seconds = action.id, bits[action.id] / action.rate_bps
                assert id not in slots and id not in endings and action.start_at >= now
                slots[id] = [action.start_at, action.start_at + seconds]
                took = seconds * chance.choice([0.7, 1, 1, 1.5, 100])
                progress = events.Uploading(id, action.start_at, bits[id], 0.5)
                heapq.heappush(queue, (action.start_at + took / 2, next(order), progress))
                heapq.heappush(queue, (action.start_at + took, next(order), events.Answered(id)))
            elif isinstance(action, events.ResendTask):
                assert not endings.pop(action.id).is_lasting
                past_slots += [slots.pop(action.id)] if action.id in slots else []
                waiting.discard(action.id)
                queue = [e for e in queue if e[2].id != action.id or isinstance(e[2], events.Ready)]
                heapq.heapify(queue)
            elif isinstance(action, events.CancelTask):
                end(action.id, action)
            else:
                assert sorted(endings) == sorted(ids) and action is actions[-1]
                assert action.ids == [id for id in ids if isinstance(endings[id], events.Answered)]
                faults = {id: "it is bad" for id in action.ids if chance.random() < 0.05}
                (verdict,) = machine.handle(events.Checked(faults), now)
                assert not [a for _, _, late in queue for a in machine.handle(late, now)]
                usable = [id for id in action.ids if id not in faults]
                return verdict, now, usable, [*past_slots, *slots.values()]
        if queue and queue[0][0] <= machine.wake_at:
            now, _, event = heapq.heappop(queue)
            event = as_a_delivery_reports(event)
        else:
            assert now <= machine.wake_at < math.inf, "the round is stuck"
            now, event = machine.wake_at, events.Tick()
        actions = machine.handle(event, now)
    raise AssertionError("the round does not end")


def test_no_round_is_lost_or_doubled_and_no_two_tdma_grants_overlap():
    plans = [
        first_round(random_scenario(seed, 1 + seed % 5).replace(deadline="1.5x"), policy)
        for seed in range(5)
        for policy in POLICIES
    ]
    kinds, pairs = set(), 0
    for seed in range(SCHEDULES):
        chance = random.Random(seed)
        round_plan = chance.choice(plans)
        seconds, devices = round_plan.plan.round_seconds, len(round_plan.assignments)
        rules = RoundRules(
            round=1,
            quorum=chance.randint(1, devices),
            patience_seconds=chance.choice([None, 0.0, seconds]),
            timeout_seconds=chance.choice([math.inf, math.inf, 1.5 * seconds]),
        )
        machine, now, verdicts = RoundMachine(rules, Punctuality()), chance.uniform(0, 1e6), []
        while not verdicts or isinstance(verdicts[-1], events.Retry):
            verdict, now, usable, slots = play_attempt(machine, round_plan, now, chance)
            verdicts.append(verdict)
            assert isinstance(verdict, events.Commit) == (len(usable) >= rules.quorum), seed
            assert not isinstance(verdict, events.Commit) or verdict.ids == usable, seed
            held = sorted(slot for slot in slots if slot[0] < slot[1])
            for (_, end), (start, _) in pairwise(held if round_plan.plan.access == "tdma" else []):
                assert end <= start + 1e-6, seed
                pairs += 1
        assert len(verdicts) <= 3, seed
        assert machine.handle(events.Checked({}), now) == [] and machine.wake_at == math.inf, seed
        kinds.update(map(type, verdicts))
    assert kinds == {events.Commit, events.Retry, events.GiveUp} and pairs > SCHEDULES / 2
