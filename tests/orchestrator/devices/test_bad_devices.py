"""A broken device beside a sound one: what it says is dropped and counted, and rounds go on."""

import math
import threading
import time

import numpy as np
import pytest

from fedjoule._types import PHASES
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow
from fedjoule_orchestrator._security.rate_limits import cost_of
from fedjoule_proto._channels.channels import Address, Endpoint, UnreachableError
from fedjoule_proto._codec import DeviceCodec, Received
from fedjoule_proto._wire.streams import CHUNK_BYTES
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Chunk
from support.cluster import Cluster, wait_for, write_tiny_scenario
from support.fakes.scripted_device import ScriptedDevice
from support.payloads import pack

MOST_DEVICES = 3
MESSAGES_PER_SECOND = 2000


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("bad-devices")) as cluster:
        cluster.serve("--max-devices", MOST_DEVICES, "--max-update-size", "100 kB")
        cluster.endpoint = Endpoint(Address.parse(cluster.address, "--listen"))
        with ScriptedDevice(cluster.endpoint, "sound") as sound:
            yield cluster
            assert sound.error is None
        assert "Traceback" not in cluster.orchestrator.log


def run(cluster, other, rounds, *options, **tables):
    """The run's id, and the other device's failure in each round."""
    path = cluster.folder / f"{other}.toml"
    scenario = write_tiny_scenario(path, ("sound", other), rounds, **tables)
    result = cluster.run(*options, scenario=scenario, config={"num-server-rounds": rounds})
    assert result["rounds_completed"] == rounds
    with cluster.ledger() as ledger:
        parts = sorted(ledger.rows(DeviceRoundRow, result["run_id"]), key=lambda part: part.round)
    assert [part.failure for part in parts if part.device == "sound"] == [None] * rounds
    return result["run_id"], [part.failure for part in parts if part.device == other]


def dropped(cluster):
    kinds = ("update", "gain", "specs", "energy")
    return {kind: cluster.metric("fedjoule_dropped_reports_total", kind=kind) for kind in kinds}


def dropped_since(cluster, before):
    return {kind: count - before[kind] for kind, count in dropped(cluster).items()}


def energy_report(number, run_id, *, phase="compute", seconds=0.1, joules=0.5, **changes):
    fields = {"source": "emulated", "covers": "board", "coverage": 1.0, "round": 1} | changes
    phases = [pb.PhaseEnergy(phase=phase, seconds=seconds, joules=joules)]
    return pb.EnergyReport(number=number, run_id=run_id, phases=phases, **fields)


def test_impossible_gains_specs_and_energy_are_dropped_and_counted(cluster):
    gains = (math.nan, math.inf, -1e-11, 0.0, 1e3)
    reports = (
        *({"joules": joules} for joules in (-1.0, math.nan, math.inf, 1e12)),
        *({"seconds": seconds} for seconds in (-1.0, math.nan)),
        {"phase": "dreaming"},
        {"source": "guessed"},
        {"coverage": 2.0},
        {"round": 3},
    )

    def script(device, task, reply):
        if task.round == 1:
            for gain in gains:
                device.send(heartbeat=pb.Heartbeat(gain=gain))
            for number, fault in enumerate(reports, 1):
                device.send(energy=energy_report(number, task.run_id, **fault))
            device.send(energy=energy_report(len(reports) + 1, task.run_id))
            device.answer(task, reply)
        else:
            device.ask_for_slot(task, reply, gain=math.nan, power_watts=-1.0, rate_bps=math.inf)
            device.await_grant(task)
            device.upload(task.task_id, reply)

    before = dropped(cluster)
    with ScriptedDevice(cluster.endpoint, "wild", script, pb.DeviceSpecs(samples=-5)):
        run_id, failures = run(cluster, "wild", 2)
    assert failures == [None, None]
    counts = {"update": 0, "gain": len(gains) + 1, "specs": 1, "energy": len(reports)}
    assert dropped_since(cluster, before) == counts
    with cluster.ledger() as ledger:
        assert [row.joules for row in ledger.rows(EnergyRow, run_id)] == [0.5]


def test_a_damaged_or_oversized_coded_reply_is_dropped_with_its_cause(cluster):
    def script(device, task, reply):
        if task.round == 2:
            reply = pack({"0": np.zeros(10**7, np.float32)})
        coded = DeviceCodec("lossless").send(reply, Received(reply, True), 1).data
        device.answer(task, coded[:-1] if task.round == 1 else coded)

    before = dropped(cluster)
    with ScriptedDevice(cluster.endpoint, "coding", script, codec_version=1):
        _, (damaged, oversized) = run(cluster, "coding", 2, "--compression", "auto")
    assert "dropped: its coded bytes are damaged (the checksum is wrong)" in damaged
    assert "dropped: it would decode to 40,000," in oversized
    assert dropped_since(cluster, before)["update"] == 2


def test_a_report_that_is_sent_again_counts_once(cluster):
    def script(device, task, reply):
        for _ in range(2):
            device.send(energy=energy_report(1, task.run_id))
        device.answer(task, reply)

    with ScriptedDevice(cluster.endpoint, "repeating", script):
        run_id, _ = run(cluster, "repeating", 1)
    with cluster.ledger() as ledger:
        assert [row.joules for row in ledger.rows(EnergyRow, run_id)] == [0.5]
        assert {part.spent_joules for part in ledger.rows(DeviceRoundRow, run_id)} == {None, 0.5}


def test_wild_outcomes_clocks_and_rounds_do_not_reach_the_others(cluster):
    figures = (math.nan, math.inf, -1.0, 1e300, 1e-300, 0.0)

    def script(device, task, reply):
        id, figure = task.task_id, figures[task.round - 1]
        device.send(clock_seconds=1e300 * (-1) ** task.round, heartbeat=pb.Heartbeat())
        device.send(heartbeat=pb.Heartbeat(battery_fraction=figure))
        device.send(energy=energy_report(task.round, task.run_id, round=2**32 - 1))
        device.ask_for_slot(task, reply, rate_bps=figure, power_watts=figure)
        device.await_grant(task)
        device.send(upload=pb.Upload(task_id=id, payload_bytes=len(reply)))
        device.send(chunk=Chunk(data=reply))
        fields = ("compute_seconds", "slowdown", "frequency_hertz", "power_watts")
        device.send(outcome=pb.Outcome(task_id=id, **dict.fromkeys(fields, figure)))

    with ScriptedDevice(cluster.endpoint, "erratic", script):
        assert run(cluster, "erratic", len(figures))[1] == [None] * len(figures)


def test_no_grant_is_below_the_floor_whatever_is_asked(cluster):
    def script(device, task, reply):
        device.ask_for_slot(task, reply, power_watts=1e-6)
        device.await_grant(task)
        device.upload(task.task_id, reply)

    with ScriptedDevice(cluster.endpoint, "hushed", script, pb.DeviceSpecs(min_power_watts=0.02)):
        run_id, _ = run(cluster, "hushed", 1)
    with cluster.ledger() as ledger:
        parts = [part for part in ledger.rows(DeviceRoundRow, run_id) if part.device == "hushed"]
    assert [part.granted_power_watts for part in parts] == [0.02]


def test_replies_out_of_turn_are_dropped_and_stale_ones_ignored(cluster):
    task_ids = []

    def granted(device, task, reply):
        device.ask_for_slot(task, reply)
        device.await_grant(task)

    def script(device, task, reply):
        id = task.task_id
        task_ids.append(id)
        match task.round:
            case 1:
                device.send(delivered=pb.Delivered(task_id=id))
                device.upload(id, reply)
            case 2:
                device.send(outcome=pb.Outcome(task_id=id))
            case 3:
                granted(device, task, reply)
                device.upload(id, reply, announced_bytes=len(reply) - 1)
            case 4:
                granted(device, task, reply)
                device.upload(id, reply, announced_bytes=100_001)
            case 5:
                granted(device, task, reply)
                device.upload(id, b"\xff" * len(reply))
            case 6:
                # None of this belongs to the task, or it repeats itself, so the reply stands.
                device.upload(task_ids[0], b"stale")
                device.send(chunk=Chunk(data=b"stray"))
                device.send(register=pb.Register(device_id="sound", boot_id="again"))
                device.send(prepared=pb.Prepared(run_id="another", error="stale"))
                device.send(run_ended=pb.RunEnded(run_id=task.run_id))
                device.send()
                device.ask_for_slot(task, reply)
                device.answer(task, reply)
                device.upload(id, b"twice")

    before = dropped(cluster)
    with ScriptedDevice(cluster.endpoint, "muddled", script):
        _, failures = run(cluster, "muddled", 6)
    causes = ("without a grant", "incomplete", "more data", "limit of 100,000", "dropped")
    for cause, failure in zip(causes, failures[:5], strict=True):
        assert cause in failure
    assert failures[5] is None
    assert dropped_since(cluster, before) == {"update": 5, "gain": 0, "specs": 0, "energy": 0}


@pytest.mark.parametrize(
    ("bandwidth", "options", "padding_bytes", "failure"),
    [
        ("100 MHz", (), 0, None),
        ("100 MHz", (), 5000, "its reply was dropped: it came without a grant"),
        ("100 MHz", ("--open-loop",), 0, "its reply was dropped: it came without a grant"),
        ("200 kHz", (), 0, "its reply was dropped: it came without a grant"),
    ],
)
def test_an_upload_may_go_unasked_only_if_it_is_as_brief_as_its_task_allows(
    cluster, bandwidth, options, padding_bytes, failure
):
    def script(device, task, reply):
        device.ask_for_slot(task, reply, is_brief=True)
        device.upload(task.task_id, reply + bytes(padding_bytes))

    channel, id = {"bandwidth": bandwidth, "noise": "-100 dBm"}, f"hasty-{time.monotonic_ns()}"
    with ScriptedDevice(cluster.endpoint, id, script):
        assert run(cluster, id, 1, *options, channel=channel)[1] == [failure]


# Each of these is counted as dropped, which shows how many were read.
BAD_BEAT = {"heartbeat": pb.Heartbeat(gain=-1.0)}


@pytest.mark.parametrize("message", [BAD_BEAT, {"batch": {"messages": [BAD_BEAT] * 5000}}])
def test_a_flood_is_slowed_to_the_limit_and_rounds_go_on(cluster, message):
    def flood():
        while flooder.send(**message):
            pass

    before, started_at = dropped(cluster), time.monotonic()
    with (
        ScriptedDevice(cluster.endpoint, "flooder") as flooder,
        ScriptedDevice(cluster.endpoint, "quiet"),
    ):
        threading.Thread(target=flood, daemon=True).start()
        assert run(cluster, "quiet", 2)[1] == [None, None]
        read = dropped_since(cluster, before)["gain"]
        assert 0 < read <= MESSAGES_PER_SECOND * (time.monotonic() - started_at + 1.1)
        assert flooder.error is None


def test_a_hundred_rounds_a_second_and_full_chunks_are_within_the_limit():
    id = "f" * 16
    phases = [pb.PhaseEnergy(phase=p, seconds=1, joules=1, above_idle_joules=1) for p in PHASES]
    report = pb.EnergyReport(number=9, run_id="r" * 20, source="measured", phases=phases)
    task = [
        {"delivered": pb.Delivered(task_id=id)},
        {"ready": pb.Ready(task_id=id, update_bits=1, gain=1, power_watts=1, rate_bps=1)},
        {"upload": pb.Upload(task_id=id, payload_bytes=10**9)},
        *[{"chunk": Chunk(data=bytes(CHUNK_BYTES))}] * 10,
        {"chunk": Chunk(data=bytes(1024))},
        {"outcome": pb.Outcome(task_id=id, compute_seconds=1, slowdown=1, power_watts=1)},
        {"energy": report},
    ]
    messages = [pb.FromAgent(clock_seconds=1, **body) for body in task]
    cost = sum(cost_of(message, has_task=True) for message in messages)
    # Each round may have an evaluation too.
    assert 2 * 100 * cost < MESSAGES_PER_SECOND


LONG = {"outcome": pb.Outcome(failure={"reason": "x" * 500_000})}


@pytest.mark.parametrize(
    ("id", "message"),
    [("wordy", LONG), ("padding", {"batch": {"messages": [LONG, *[{"chunk": {}}] * 20]}})],
)
def test_long_messages_count_as_many(cluster, id, message):
    started_at = time.monotonic()
    with ScriptedDevice(cluster.endpoint, id) as wordy:
        for _ in range(3):
            wordy.send(**message)
        wordy.send(energy=energy_report(1, "none"))
        wait_for(lambda: wordy.recorded_report == 1, what="the last message to be read")
    assert time.monotonic() - started_at > 1.9
    assert f"'{id}' is over its limit of 2000 messages a second" in cluster.orchestrator.log


@pytest.mark.parametrize(
    ("id", "message", "reason"),
    [
        ("large", {"chunk": Chunk(data=bytes(600_000))}, "it sent a message of 600,0"),
        ("vast", {"chunk": Chunk(data=bytes(5_000_000))}, ""),
        ("timeless", {"clock_seconds": math.nan}, "its clock is not a finite number"),
    ],
)
def test_a_message_that_cannot_be_taken_ends_only_its_own_stream(cluster, id, message, reason):
    with ScriptedDevice(cluster.endpoint, id) as device:
        device.send(**message)
        wait_for(lambda: device.error, what="the stream to end")
    wait_for(lambda: f"'{id}' is gone: {reason}" in cluster.orchestrator.log, what="the log")
    assert "'sound' is gone" not in cluster.orchestrator.log


def test_a_device_over_the_count_must_wait_for_a_place(cluster):
    with ScriptedDevice(cluster.endpoint, "second") as second:
        with (
            ScriptedDevice(cluster.endpoint, "third") as third,
            ScriptedDevice(cluster.endpoint, "fourth") as fourth,
        ):
            assert second.welcome and third.welcome
            assert isinstance(fourth.error, UnreachableError)
            assert "full, with 3 devices" in str(fourth.error)
        wait_for(lambda: "'third' is gone" in cluster.orchestrator.log, what="a free place")
        with ScriptedDevice(cluster.endpoint, "fourth") as fourth:
            assert fourth.welcome
