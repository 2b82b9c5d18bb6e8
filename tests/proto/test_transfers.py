import random
from collections import deque

import pytest

from fedjoule_proto._wire import Reassembly, Sender, SendWindow, digest_of, transfers
from fedjoule_proto.v1.agent_pb2 import ToAgent
from fedjoule_proto.v1.common_pb2 import Chunk


@pytest.mark.parametrize("seed", range(30))
def test_a_payload_arrives_whole_however_often_it_is_cut(seed):
    chance = random.Random(seed)
    payload = chance.randbytes(chance.choice([5_000, 70_001, 300_000]))
    whole = Reassembly(len(payload))
    while not whole.is_complete:
        # A new sender does not know at first how much has arrived.
        sender, on_their_way = (
            Sender(payload, chance.randint(500, 50_000), SendWindow(1.0)),
            deque(),
        )
        kept_bytes = whole.arrived_bytes
        while not sender.is_done and chance.random() > 0.1:
            on_their_way += iter(lambda: sender.next_chunk(ToAgent), None)  # noqa: B023
            whole.add(on_their_way.popleft().chunk)
            sender.confirm(whole.arrived_bytes)
        # A first chunk of 2 KiB that the receiver already had may be counted, as it did cross.
        assert 0 <= sender.moved_bytes - (whole.arrived_bytes - kept_bytes) <= 2048
    assert (whole.digest, whole.take()) == (digest_of(payload), payload)


@pytest.mark.parametrize(
    ("chunk", "words"), [(Chunk(data=b"ab", offset=1), "missing"), (Chunk(data=b"abcd"), "more")]
)
def test_data_that_cannot_belong_is_refused(chunk, words):
    with pytest.raises(ValueError, match=words):
        Reassembly(3).add(chunk)


@pytest.mark.parametrize("bits_per_second", [50e3, 250e3, 20e6, 200e6])
@pytest.mark.parametrize("round_trip_seconds", [0.002, 0.1])
def test_the_window_fills_a_link_and_queues_for_far_less_than_the_lease(
    monkeypatch, bits_per_second, round_trip_seconds
):
    now = free_at = longest_queue_seconds = 0.0
    monkeypatch.setattr(transfers.time, "monotonic", lambda: now)
    payload = bytes(int(min(bits_per_second / 8 * 60, 100e6)))
    sender, confirmations = Sender(payload, 2**20, SendWindow.for_lease(4.0)), deque()
    while not sender.is_done:
        while message := sender.next_chunk(ToAgent):
            free_at = max(free_at, now) + 8 * len(message.chunk.data) / bits_per_second
            longest_queue_seconds = max(longest_queue_seconds, free_at - now)
            confirmations.append((free_at + round_trip_seconds, sender.sent_bytes))
        now, arrived_bytes = confirmations.popleft()
        sender.confirm(arrived_bytes)
    assert longest_queue_seconds < 3
    assert now < 8 * len(payload) / bits_per_second + 12 * round_trip_seconds


def test_a_model_of_100_kb_is_one_chunk_once_the_link_is_known_to_be_fast():
    window, counts = SendWindow(1.0), []
    for _ in range(3):
        sender, count = Sender(bytes(100_000), 2**20, window), 0
        while not sender.is_done:
            count += len(list(iter(lambda: sender.next_chunk(ToAgent), None)))  # noqa: B023
            sender.confirm(sender.sent_bytes)
        counts.append(count)
    assert counts[0] > 4 and counts[-1] == 1


def test_short_payloads_do_not_widen_the_window_beyond_what_they_have_shown():
    window = SendWindow(1.0)
    for _ in range(40):
        sender = Sender(bytes(8_000), 2**20, window)
        while not sender.is_done:
            list(iter(lambda: sender.next_chunk(ToAgent), None))  # noqa: B023
            sender.confirm(sender.sent_bytes)
    assert 16_000 < window.size_bytes <= 24_000
