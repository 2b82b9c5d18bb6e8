"""Many agents in one process, for scale.py: SCENARIO APP ADDRESS FIRST STEP [CERTS]

Each is the real `Agent` on its own connection, with emulated hardware. Only training is left out.
"""

import asyncio
import resource
import sys
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from flwr.app import MetricRecord, RecordDict

import fedjoule
from fedjoule_agent._hardware.emulated import EmulatedHardware, Emulation
from fedjoule_agent._runtime import Agent, StreamTransport, controls_of
from fedjoule_agent._trainers import Reply, Trainer
from fedjoule_cli._options.connection import endpoint_of
from fedjoule_compat._app import decode_content, encode_content
from fedjoule_compat._identity import identify_app
from fedjoule_orchestrator._memory import collect_less_often
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from fedjoule_proto.v1.common_pb2 import AppIdentity


@lru_cache(maxsize=1)
def unchanged_model(payload: bytes) -> bytes:
    metrics = MetricRecord({"num-examples": 1})
    arrays = decode_content(payload)["arrays"]
    return encode_content(RecordDict({"arrays": arrays, "metrics": metrics}))


class Echo(Trainer):
    def __init__(self, app: AppIdentity) -> None:
        self.app = app

    async def start(self) -> None: ...

    async def prepare(self, run: Prepare) -> None: ...

    async def answer(
        self, task: Task, payload: bytes | memoryview, on_progress: Callable[[float], None]
    ) -> Reply:
        return Reply(update := unchanged_model(bytes(payload)), len(update))

    async def close(self) -> None: ...


async def main(
    scenario: str, app: str, address: str, first: str, step: str, certs: str = ""
) -> None:
    identity = identify_app(Path(app))
    async with asyncio.TaskGroup() as agents:
        for device in list(fedjoule.load_scenario(scenario).devices)[int(first) :: int(step)]:
            endpoint = endpoint_of(address, Path(certs) if certs else None, not certs, device.id)
            controls = controls_of(EmulatedHardware(Emulation(device)))
            transport = StreamTransport(Echo(identity))
            agents.create_task(Agent(device.id, endpoint, controls, transport).serve())


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # A device of its own has no other agents' objects to collect.
    collect_less_often()
    asyncio.run(main(*sys.argv[1:]))
