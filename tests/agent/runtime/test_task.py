import asyncio
import contextlib
from unittest.mock import AsyncMock, Mock

from fedjoule_agent._runtime import StreamTransport
from fedjoule_agent._runtime.answer import Answer
from fedjoule_agent._runtime.task import TaskExecution
from fedjoule_proto.v1.agent_pb2 import Task


def test_a_task_is_cancelled_in_the_instant_that_one_of_its_timeouts_fires():
    link = Mock()

    async def play():
        async def answer(*_):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0):
                    asyncio.get_running_loop().call_soon(execution.cancel)
                    await asyncio.Event().wait()
            await asyncio.Event().wait()

        energy = Mock(start=AsyncMock(), report=AsyncMock(return_value=None))
        parts = {
            "controls": Mock(start_receiving=lambda _: 0.0, call=AsyncMock()),
            "transport": StreamTransport(Mock(answer=answer)),
            "energy": energy,
            "coder": Mock(),
        }
        execution = TaskExecution(
            Task(), device_id="near", link=link, answer=Answer(Task(), **parts), **parts
        )
        for _ in range(40):
            await asyncio.sleep(0)
        return link.send.call_args.kwargs

    assert asyncio.run(play())["outcome"].failure.reason == "the task was cancelled"
