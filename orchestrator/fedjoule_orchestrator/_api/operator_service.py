"""The gRPC service for those who start and watch runs."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Any

from fedjoule import FedjouleError, InputError
from fedjoule_orchestrator._api.app_upload import receive_app
from fedjoule_orchestrator._api.observations import device_reports, ledger_rows
from fedjoule_orchestrator._api.reply_stream import ReplyStream
from fedjoule_orchestrator._ledger.spool import payload_of, receive_message
from fedjoule_orchestrator._runs.coordinator import Coordinator
from fedjoule_orchestrator._runs.exchange_log import Request
from fedjoule_orchestrator._security.access_control import caller
from fedjoule_proto._channels import UnreachableError, abort_call
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceServicer

_log = logging.getLogger(__name__)


class OperatorService(OperatorServiceServicer):
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator

    async def Run(self, request: pb.RunRequest, context: Any) -> None:
        async with _answering(context), aclosing(self._coordinator.follow_run(request)) as events:
            async for event in events:
                await context.write(event)

    async def SendApp(self, parts: AsyncIterator[pb.AppUpload], context: Any) -> pb.Recorded:
        async with _answering(context):
            await receive_app(parts, self._coordinator.registry)
            return pb.Recorded()

    async def ListNodes(self, request: pb.ListNodesRequest, context: Any) -> pb.ListNodesResponse:
        async with _answering(context), self._coordinator.calling(request.run_id) as run:
            return await run.list_nodes(request.sequence, request.call)

    async def Exchange(self, parts: AsyncIterator[pb.ExchangeRequest], context: Any) -> None:
        async with _answering(context):
            request = await _read_request(parts, self._coordinator)
            async with self._coordinator.calling(request.header.run_id) as run:
                stream = ReplyStream(context, request.header, run.recorder)
                replies = await run.exchange(request, stream.send_early)
        await stream.send(replies)

    async def ReportArrivals(self, request: pb.Arrivals, context: Any) -> pb.Recorded:
        async with _answering(context):
            # Out of turn, since the exchange that waits for these holds the turn.
            if run := self._coordinator.running(request.run_id):
                run.transport.note_arrivals(request.arrivals)
            return pb.Recorded()

    async def RecordEvaluation(self, request: pb.Evaluation, context: Any) -> pb.Recorded:
        async with _answering(context), self._coordinator.calling(request.run_id) as run:
            run.record_evaluation(request)
            return pb.Recorded()

    async def FinishRun(self, request: pb.FinishRunRequest, context: Any) -> pb.FinishRunResponse:
        async with _answering(context):
            result = await self._coordinator.finish_run(request)
            text = await asyncio.to_thread(lambda: json.dumps(result.to_dict()))
            return pb.FinishRunResponse(result_json=text)

    async def StopRun(self, request: pb.StopRunRequest, context: Any) -> None:
        by = str(caller.get() or "")
        news = self._coordinator.stop_run(request.run, by, at_once=request.at_once)
        async with _answering(context), aclosing(news):
            async for status in news:
                await context.write(status)

    async def GetStatus(self, request: pb.StatusRequest, context: Any) -> pb.Status:
        async with _answering(context):
            if request.identifies_apps:
                await self._coordinator.registry.identify_apps()
            return self._coordinator.status()

    async def ListDevices(self, request: pb.StatusRequest, context: Any) -> None:
        async with _answering(context):
            registry = self._coordinator.registry
            for_app = await registry.app_specs.ask(registry.connected.values(), request.for_app)
            places = self._coordinator.turns.by_device()
            for report in device_reports(registry):
                report.run_id = place.run_id if (place := places.get(report.id)) else ""
                if report.id in for_app:
                    report.specs.CopyFrom(for_app[report.id])
                await context.write(report)

    async def ReadRun(self, request: pb.ReadRunRequest, context: Any) -> None:
        async with _answering(context):
            state_dir = self._coordinator.settings.state_dir
            for rows in await asyncio.to_thread(ledger_rows, state_dir, request.run_id):
                await context.write(rows)

    async def SetPolicy(self, request: pb.SetPolicyRequest, context: Any) -> pb.PolicyChange:
        async with _answering(context):
            return await self._coordinator.set_policy(request)


@asynccontextmanager
async def _answering(context: Any) -> AsyncIterator[None]:
    """Every call runs within this, which hands its error to the caller."""
    try:
        yield
    except FedjouleError as error:
        await abort_call(context, error)
    except Exception as error:
        if context.cancelled():
            raise
        _log.exception("a call failed")
        await abort_call(context, FedjouleError(f"the orchestrator failed: {error!r}"))


async def _read_request(
    parts: AsyncIterator[pb.ExchangeRequest], coordinator: Coordinator
) -> Request:
    settings = coordinator.settings
    most_bytes = settings.max_update_bytes
    try:
        header = (await anext(parts)).header
        if (largest := max(header.payload_bytes, default=0)) > most_bytes:
            raise InputError(f"a message has {largest:,} bytes, over the limit of {most_bytes:,}.")
        if any(message.payload_index >= len(header.payload_bytes) for message in header.messages):
            raise InputError("a message names a payload that the exchange does not have.")
        payloads = []
        for size_bytes in header.payload_bytes:
            payload = receive_message(settings.state_dir, size_bytes)
            while not payload.is_complete:
                payload.add((await anext(parts)).chunk)
            payloads.append(payload_of(payload))
    except StopAsyncIteration:
        raise UnreachableError("the exchange was cut short") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise coordinator.ledger.storage_error(error.strerror or str(error)) from None
    return Request(header, payloads)
