"""Ask the devices that accept apps for their specs with an app that they may not have yet."""

import asyncio
from collections.abc import Iterable

from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_proto.v1.agent_pb2 import AppSpecs, DeviceSpecs
from fedjoule_proto.v1.common_pb2 import AppIdentity

_PATIENCE_SECONDS = 3.0


class AppSpecsQuestions:
    """A profile holds for one app, so what a device has registered may not suit the next run."""

    def __init__(self) -> None:
        # For each question: the app's fingerprint, and the answers by device id.
        self._open: dict[object, tuple[str, dict[str, asyncio.Future[DeviceSpecs]]]] = {}

    async def ask(
        self, connections: Iterable[Connection], app: AppIdentity
    ) -> dict[str, DeviceSpecs]:
        """By device id, without those that were too slow."""
        answers: dict[str, asyncio.Future[DeviceSpecs]] = {}
        for connection in connections:
            if app.fingerprint and connection.registration.accepts_apps:
                answers[connection.id] = asyncio.Future()
                connection.send(describe_for_app=app)
        self._open[question := object()] = app.fingerprint, answers
        try:
            if answers:
                await asyncio.wait(answers.values(), timeout=_PATIENCE_SECONDS)
        finally:
            del self._open[question]
        return {id: answer.result() for id, answer in answers.items() if answer.done()}

    def hear(self, device_id: str, told: AppSpecs) -> None:
        for fingerprint, answers in self._open.values():
            answer = answers.get(device_id)
            if fingerprint == told.fingerprint and answer and not answer.done():
                answer.set_result(told.specs)
