"""An agent whose connection breaks while its app is at work."""

import asyncio
from unittest.mock import AsyncMock, Mock

import pytest

from fedjoule_agent._runtime import Agent, StreamTransport, agent
from fedjoule_agent.drivers import Meter, Reading
from fedjoule_proto._channels import UnreachableError
from fedjoule_proto.v1 import agent_pb2 as pb


class Counter(Meter):
    kind, covers, resolution_seconds, joules = "counter", "board", 0, 0.0

    def read(self):
        return Reading(joules=self.joules)


class ScriptedLink:
    """It gives its messages, and breaks once `breaks` is set."""

    sent_at = 0.0

    def __init__(self, run_id, *messages):
        welcome = pb.Welcome(heartbeat_seconds=60, lease_seconds=240, resumes=True, run_id=run_id)
        self._messages = [pb.ToAgent(welcome=welcome), *messages]
        self.sent, self.breaks, self.beats = [], asyncio.Event(), asyncio.Event()
        self.flushed = self.close = AsyncMock()

    def send(self, **body):
        self.sent.append(pb.FromAgent(**body))
        if "heartbeat" in body:
            self.beats.set()

    async def receive(self):
        await asyncio.sleep(0)
        if self._messages:
            return self._messages.pop(0)
        await self.breaks.wait()
        raise UnreachableError("it broke")


@pytest.mark.parametrize("run_by_then", ["run", ""])
def test_what_it_spent_alone_is_reported_in_its_round_though_the_run_has_ended(
    monkeypatch, run_by_then
):
    meter, task = Counter(), pb.Task(task_id="1", run_id="run", round=3, message_digest="d")
    first = ScriptedLink("run", pb.ToAgent(prepare={"run_id": "run"}), pb.ToAgent(task=task))
    second = ScriptedLink(run_by_then)
    monkeypatch.setattr(agent, "Link", Mock(side_effect=[first, second]))

    async def work(*_):
        meter.joules += 7
        first.breaks.set()
        await asyncio.Event().wait()

    async def play():
        controls = Mock(call=AsyncMock(), tend=AsyncMock(), restore=AsyncMock(), specs={})
        controls.configure_mock(gain=None, battery_fraction=None, link=None)
        controls.hardware, controls.start_receiving = Mock(meter=meter, idle_watts=0), lambda _: 0
        transport = StreamTransport(AsyncMock(app=None, answer=work))
        serving = asyncio.create_task(Agent("near", Mock(), controls, transport).serve())
        async with asyncio.timeout(30):
            await second.beats.wait()
        reports = [message.energy for message in second.sent if message.HasField("energy")]
        serving.cancel()
        await asyncio.wait([serving])
        return [(each.round, sum(phase.joules for phase in each.phases)) for each in reports]

    assert asyncio.run(play()) == [(3, 7)]
