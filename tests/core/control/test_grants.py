from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from fedjoule._control.grants import NOTICE_SECONDS, grant_scheduler
from fedjoule._control.pacing import request_upload
from fedjoule._model.noma import shortest_upload_seconds
from support.planning.rounds import first_round
from support.planning.scenarios import paper_scenario, random_scenario


def request_of(assignment, gain_factor=1.0):
    device = assignment.device
    return request_upload(assignment, device.update_bits, device.gain * gain_factor)


def play(round_plan, late_seconds=(), gain_factors=None, drops=None):
    """Drive the scheduler as a server does. Gives (start, end, sent, grant) by id, in order."""
    scheduler, slots = grant_scheduler(round_plan), {}
    parts = {a.device.id: a for a in round_plan.assignments}
    events = [(seconds, "dropped", id) for id, seconds in (drops or {}).items()]
    for id, assignment in parts.items():
        if id not in (drops or {}):
            trained = sum(step.seconds for step in assignment.compute)
            events.append((max(trained + dict(late_seconds).get(id, 0), 0), "ready", id))
    while events or scheduler.next_due_seconds is not None:
        events.sort()
        now = scheduler.next_due_seconds
        if now is None or (events and events[0][0] <= now):
            now, event, id = events.pop(0)
            if event == "ready":
                scheduler.ready(id, request_of(parts[id], (gain_factors or {}).get(id, 1)), now)
            else:
                getattr(scheduler, event)(id, now)
        for grant in scheduler.due(now):
            assert grant.device_id not in slots
            end = grant.start_seconds + parts[grant.device_id].device.update_bits / grant.rate_bps
            slots[grant.device_id] = (grant.start_seconds, end, now, grant)
            events.append((end, "finished", grant.device_id))
    return dict(sorted(slots.items(), key=lambda item: item[1][0]))


def planned(policy):
    return first_round(paper_scenario(271), policy)


@pytest.mark.parametrize("policy", ["joint-tdma", "pipelined-tdma", "joint-noma", "joint-fdma"])
def test_devices_that_are_on_time_get_their_planned_slots(policy):
    round_plan = planned(policy)
    slots = play(round_plan)
    for assignment in round_plan.assignments:
        start, _, _, grant = slots[assignment.device.id]
        assert start == pytest.approx(assignment.upload_start_seconds, abs=3 * NOTICE_SECONDS)
        assert grant.rate_bps == pytest.approx(assignment.rate_bps, rel=1e-6)
        assert grant.power_watts == pytest.approx(assignment.power_watts, rel=1e-6)


def test_tdma_grants_go_out_ahead_so_that_slots_touch():
    for (_, end, _, _), (start, _, sent, _) in pairwise(play(planned("joint-tdma")).values()):
        assert start == pytest.approx(end)
        assert start - sent >= NOTICE_SECONDS


def test_a_late_device_loses_its_turn_and_takes_the_next_free_one():
    round_plan = planned("joint-tdma")
    first, second, third = play(round_plan)
    slots = play(round_plan, {first: 0.5})
    assert list(slots) == [second, first, third]
    assert slots[third][1] == pytest.approx(round_plan.plan.round_seconds, abs=0.05)


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "governor"])
def test_nobody_waits_for_a_device_that_has_gone(policy):
    round_plan = planned(policy)
    slots = play(round_plan, drops={"near": 1.0})
    assert set(slots) == {"middle", "far"}
    assert max(end for _, end, _, _ in slots.values()) < round_plan.plan.round_seconds + 0.02


def test_an_overrunning_upload_holds_the_next_grant_back():
    round_plan = planned("joint-tdma")
    scheduler, now = grant_scheduler(round_plan), round_plan.plan.upload_start_seconds.min()
    for assignment in round_plan.assignments:
        scheduler.ready(assignment.device.id, request_of(assignment), now)
    [first] = scheduler.due(now)
    planned_due = scheduler.next_due_seconds
    scheduler.delayed(first.device_id, now + 10)
    assert scheduler.due(planned_due) == []
    scheduler.finished(first.device_id, now + 5)
    [second] = scheduler.due(now + 5)
    assert second.start_seconds == pytest.approx(now + 5 + NOTICE_SECONDS)


def test_noma_waits_a_little_for_a_late_device_and_then_starts_without_it():
    round_plan = planned("joint-noma")
    assert len({start for start, *_ in play(round_plan, {"far": 0.5}).values()}) == 1
    slots = play(round_plan, {"far": 60})
    assert slots["near"][:2] == slots["middle"][:2]
    assert slots["near"][1] < 60 < slots["far"][0]


@pytest.mark.parametrize("policy", ["joint-tdma", "pipelined-tdma", "governor", "joint-noma"])
@pytest.mark.parametrize("seed", range(12))
def test_whatever_happens_everyone_is_served_and_the_channel_is_never_overfull(policy, seed):
    scenario = random_scenario(seed, 2 + seed % 6, "mixed" if seed % 2 else False)
    round_plan, random = first_round(scenario, policy), np.random.default_rng(seed)
    ids, period = scenario.devices.ids, round_plan.plan.round_seconds
    factors = {id: random.lognormal(0, 1) for id in ids}
    slots = play(round_plan, {id: random.normal(0, period / 3) for id in ids}, factors)
    assert set(slots) == set(ids)
    batches = {}
    for id, (start, end, sent, grant) in slots.items():
        assert start >= sent + NOTICE_SECONDS - 1e-9
        assert grant.power_watts <= scenario.devices.max_power_watts[ids.index(id)]
        batches.setdefault(start if policy == "joint-noma" else id, []).append((start, end, grant))
    for earlier, later in pairwise(batches.values()):
        assert earlier[0][1] <= later[0][0] + 1e-9
    for batch in batches.values():
        senders = scenario.devices.take([ids.index(grant.device_id) for *_, grant in batch])
        senders = senders.with_columns(
            gain=senders.gain * [factors[id] for id in senders.ids],
            max_power_watts=np.array([grant.power_watts for *_, grant in batch]),
        )
        start, end, _ = batch[0]
        assert end - start >= shortest_upload_seconds(replace(scenario, devices=senders)) - 1e-9
