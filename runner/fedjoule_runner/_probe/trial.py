"""The probe's run: the user's app, for a few rounds at top speed and full power."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import grpc
from flwr.app import Context, Message
from flwr.serverapp import Grid, ServerApp

from fedjoule import FedjouleError, RunResult, Scenario
from fedjoule_compat._flower import FlowerApp, call_server_app
from fedjoule_orchestrator._api import Observations
from fedjoule_orchestrator._rounds import example_count
from fedjoule_orchestrator._runs import named
from fedjoule_proto._channels import Endpoint, UnreachableError, error_of_call
from fedjoule_proto._wire import stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceStub
from fedjoule_runner._training.grid import OrchestratedGrid
from fedjoule_runner._training.training import (
    RunOptions,
    new_run_request,
    train,
    without_resuming,
)

_POLL_SECONDS = 0.25
_CALL_SECONDS = 60.0
# An orchestrator that was started a moment ago is not yet listening.
_FIRST_CONTACT_SECONDS = 10.0
# Agents that are started together connect within about this long of each other.
_SETTLING_SECONDS = 2.0
# Longer than any meter takes over one reading.
_REST_SECONDS = 3.0


@dataclass(frozen=True)
class Trial:
    result: RunResult
    observations: Observations
    # By device: the training examples that the app says it has.
    examples: dict[str, float]


def gather_devices(
    endpoint: Endpoint, count: int | None, wait_seconds: float
) -> list[pb.DeviceReport]:
    """Wait for `count` devices, or without one until some have come and no more are coming."""
    started_at = changed_at = time.monotonic()
    reports: list[pb.DeviceReport] = []
    while True:
        known, now = len(reports), time.monotonic()
        try:
            reports = _ask(endpoint, "ListDevices", pb.StatusRequest())
        except UnreachableError:
            if now - started_at >= min(_FIRST_CONTACT_SECONDS, wait_seconds):
                raise
        changed_at = changed_at if len(reports) == known else now
        is_over = now - started_at >= wait_seconds
        is_settled = count is not None or is_over or now - changed_at >= _SETTLING_SECONDS
        if len(reports) >= (count or 1) and is_settled:
            return reports
        if is_over:
            present = f"only {named([r.id for r in reports])}" if reports else "no device"
            raise FedjouleError(
                f"{present} connected within {wait_seconds:g} s. Start `fedjoule-agent run` on "
                "each device, or give a longer --wait."
            )
        time.sleep(_POLL_SECONDS)


def run_trial(
    app: FlowerApp,
    guess: Scenario,
    run_config: Mapping[str, Any],
    endpoint: Endpoint,
    on_event: Callable[[pb.RunEvent], None],
    *,
    wait_seconds: float,
    measures_idle: bool,
) -> Trial:
    # With a quorum of all, no device is cancelled for being slower than the guess.
    options = RunOptions(
        name="probe",
        policy="min-delay-tdma",
        run_config=run_config,
        wait_seconds=wait_seconds,
        quorum=1.0,
    )
    watched = _WatchedApp(app, _REST_SECONDS if measures_idle else 0.0)
    try:
        result = train(watched, new_run_request(app, guess, options), endpoint, on_event, None)
    except FedjouleError as error:
        raise without_resuming(error, "probe again") from None
    rows = _ask(endpoint, "ReadRun", pb.ReadRunRequest(run_id=result.run_id))
    counts = {id: watched.examples.get(stable_id(id)) for id in guess.devices.ids}
    examples = {id: count for id, count in counts.items() if count and count >= 1}
    return Trial(result, Observations.from_wire(rows), examples)


class _WatchedApp(FlowerApp):
    """Notes each node's examples, and ends with a rest in which meters see the devices idle."""

    def __init__(self, app: FlowerApp, rest_seconds: float) -> None:
        super().__init__(app.directory)
        self.examples: dict[int, float | None] = {}
        self._rest_seconds = rest_seconds

    def load_server_app(self) -> ServerApp:
        inner, outer = super().load_server_app(), ServerApp()

        @outer.main()
        def main(grid: Grid, context: Context) -> None:
            assert isinstance(grid, OrchestratedGrid)
            grid.on_updates = self._count_examples
            call_server_app(inner, grid, context)
            time.sleep(self._rest_seconds)

        return outer

    def _count_examples(self, replies: list[Message]) -> None:
        for reply in replies:
            if reply.has_content():
                self.examples[reply.metadata.src_node_id] = example_count(reply.content)


def _ask(endpoint: Endpoint, method: str, request: object) -> list[Any]:
    try:
        with endpoint.channel() as channel:
            return list(getattr(OperatorServiceStub(channel), method)(request, _CALL_SECONDS))
    except grpc.RpcError as error:
        raise error_of_call(error, endpoint) from None
