"""What an emulated agent says, and when, on a connection that a test holds the other end of."""

import asyncio
import time
from contextlib import asynccontextmanager
from unittest.mock import AsyncMock, Mock

import pytest

import fedjoule
from fedjoule._control.round_plan import assign
from fedjoule_agent._hardware.emulated import EmulatedHardware, Emulation
from fedjoule_agent._runtime import Agent, StreamTransport, controls_of, link
from fedjoule_agent._trainers import Reply
from fedjoule_proto._wire import assignment_to_wire, unbatched
from fedjoule_proto.v1 import agent_pb2 as pb
from support.cluster import write_tiny_scenario

REPLY = bytes(100)


class Call:
    def __init__(self):
        self.inbox = asyncio.Queue()
        self.read = self.inbox.get

    def Connect(self, outgoing):
        self.outgoing = outgoing
        return self

    def tell(self, **body):
        self.inbox.put_nowait(pb.ToAgent(**body))

    async def next_with(self, kind):
        """The whole of the next batch that has such a message."""
        while True:
            batch = unbatched(await anext(self.outgoing))
            if any(message.HasField(kind) for message in batch):
                return {(name := each.WhichOneof("body")): getattr(each, name) for each in batch}


@pytest.fixture
def scenario(tmp_path):
    return fedjoule.load_scenario(write_tiny_scenario(tmp_path / "s.toml", ["near"], 1, 0.1))


@asynccontextmanager
async def connected(monkeypatch, scenario, heartbeat_seconds, fading=1.0):
    call, device = Call(), scenario.devices[0]
    monkeypatch.setattr(link, "AgentServiceStub", lambda _: call)
    trainer = AsyncMock(app=None, missing_dependencies=[], is_cold=False)
    trainer.answer.return_value = Reply(REPLY, len(REPLY))
    emulation = Emulation(device, None, [fading * device.gain], [1.0])
    controls, endpoint = controls_of(EmulatedHardware(emulation)), Mock(aio_channel=AsyncMock)
    serving = asyncio.create_task(
        Agent("near", endpoint, controls, StreamTransport(trainer)).serve()
    )
    call.tell(welcome={"heartbeat_seconds": 0.25, "lease_seconds": 1, "run_id": "run"})
    call.tell(lease={"heartbeat_seconds": heartbeat_seconds, "lease_seconds": 240})
    call.tell(prepare={"run_id": "run"})
    try:
        async with asyncio.timeout(30):
            while not hasattr(call, "outgoing"):
                await asyncio.sleep(0)
            yield call
    finally:
        serving.cancel()
        await asyncio.wait([serving])


@pytest.mark.parametrize(
    ("brief_bytes", "fading", "is_brief"),
    [(0, 1, False), (99, 1, False), (200, 1, True), (200, 1e-3, False)],
)
def test_only_a_brief_upload_goes_without_a_grant(
    monkeypatch, scenario, brief_bytes, fading, is_brief
):
    (assignment,) = assign(fedjoule.plan(scenario), scenario.devices.samples, adapts=True)
    task = pb.Task(task_id="1", run_id="run", round=1, brief_upload_bits=8 * brief_bytes)
    task.assignment.CopyFrom(assignment_to_wire(assignment))

    async def play():
        async with connected(monkeypatch, scenario, 60, fading) as call:
            await call.next_with("prepared")
            sent_at = time.monotonic()
            call.tell(task=task)
            said = await call.next_with("ready")
            assert (said["ready"].is_brief, "upload" in said) == (is_brief, is_brief)
            assert ("delivered" in said) == bool(brief_bytes)
            if is_brief:
                trained_at = time.monotonic() - assignment.compute[0].seconds / 2
                assert sent_at < said["delivered"].arrival_clock_seconds < trained_at
                assert not (await call.next_with("outcome"))["outcome"].HasField("failure")

    asyncio.run(play())


def test_an_agent_follows_a_lease_that_has_grown(monkeypatch, scenario):
    async def play():
        async with connected(monkeypatch, scenario, 1.5) as call:
            call.tell(lease={"recorded_report": 1})
            first_connection, started_at = call.outgoing, time.monotonic()
            for _ in range(2):
                await call.next_with("heartbeat")
            assert time.monotonic() - started_at > 1.2
            assert call.outgoing is first_connection

    asyncio.run(play())
