"""Tasks that are pushed one by one: their turns on the channel, and how they count as rounds."""

import random
from itertools import pairwise

import pytest

from fedjoule._control.orders import UploadRequest
from fedjoule._rounds import (
    ChannelQueue,
    Punctuality,
    QueuedUploads,
    RoundMachine,
    RoundRules,
    events,
    group_into_rounds,
)
from support.planning.rounds import first_round
from support.planning.scenarios import paper_scenario

PARTS = {
    access: first_round(paper_scenario(), f"joint-{access}").assignments
    for access in ("tdma", "noma")
}


def grants_of(access, draw):
    """Each device becomes ready at a time of its own. Some are lost while they wait."""
    channel, machines, agenda, spans, lost = ChannelQueue(), {}, [], {}, set()
    for part in PARTS[access]:
        id, ready_at = part.device.id, draw.uniform(0, 2)
        machines[id] = RoundMachine(RoundRules(1, 1, needs_quorum=False), Punctuality())
        machines[id].start([id], QueuedUploads(part, channel), 0.0)
        bits = part.device.update_bits
        request = UploadRequest(bits, part.device.gain, part.power_watts, bits / draw.uniform(1, 3))
        agenda.append((ready_at, id, events.Ready(id, request)))
        if draw.random() < 0.2:
            agenda.append((ready_at + draw.uniform(0, 3), id, events.Failed(id, "it was lost")))
    while due := agenda + [
        (m.wake_at, id, events.Tick()) for id, m in machines.items() if m.wake_at < 99
    ]:
        now, id, event = first = min(due, key=lambda entry: entry[0])
        agenda = [entry for entry in agenda if entry is not first]
        if isinstance(event, events.Failed):
            lost.add(id)
        for grant in machines[id].handle(event, now):
            if isinstance(grant, events.SendGrant):
                assert grant.start_at > now and id not in spans
                spans[id] = grant.start_at, grant.start_at + bits / grant.rate_bps
                agenda.append((spans[id][1], id, events.Answered(id)))
    assert spans.keys() | lost == machines.keys()
    return sorted(span for id, span in spans.items() if id not in lost)


def test_under_tdma_every_device_gets_a_turn_and_no_two_overlap():
    for seed in range(200):
        spans = grants_of("tdma", random.Random(seed))
        assert all(end <= start for (_, end), (start, _) in pairwise(spans)), seed


def test_under_noma_nobody_waits():
    assert all(
        start < 2.1 for seed in range(20) for start, _ in grants_of("noma", random.Random(seed))
    )


@pytest.mark.parametrize(
    ("open_round", "delivered", "are_more_training", "ended", "left"),
    [
        ("a", "b", True, [], "ab"),
        ("a", "bc", False, ["abc"], ""),
        ("ab", "ac", True, ["abc"], "a"),
        ("ab", "a", False, ["ab", "a"], ""),
        ("", "", False, [], ""),
    ],
)
def test_a_round_has_one_update_of_a_device(open_round, delivered, are_more_training, ended, left):
    grouped = group_into_rounds([*open_round], [*delivered], are_more_training=are_more_training)
    assert grouped == ([[*ids] for ids in ended], [*left])
