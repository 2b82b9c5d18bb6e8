"""The probe's run: the user's app, for a few rounds at top speed and full power."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fedjoule import FedjouleError, RunResult, Scenario
from fedjoule._errors import ResumableError, RunStoppedError
from fedjoule._notices import print_warning
from fedjoule._text import named
from fedjoule_compat._app import view_content
from fedjoule_compat._flower import FlowerApp
from fedjoule_compat._updates import example_count
from fedjoule_orchestrator._api import Observations
from fedjoule_proto._channels import Endpoint, UnreachableError
from fedjoule_proto._wire import Reply, stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_runner._training import (
    GrpcSession,
    RunOptions,
    Session,
    load_seeded,
    new_run_request,
    offer_app,
    play,
)

_POLL_SECONDS = 0.25
_CALL_SECONDS = 60.0
_RUNS_NAMED = 5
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
    app: FlowerApp,
    endpoint: Endpoint,
    count: int | None,
    wait_seconds: float,
    *,
    with_busy: bool = False,
) -> list[pb.DeviceReport]:
    """Wait for `count` devices, or without one until some have come and no more are coming.

    Those that other runs have or await are left out, unless the caller will queue for them.
    """
    reports = _await_devices(app, endpoint, count, wait_seconds)
    if with_busy or not (busy := [report for report in reports if report.run_id]):
        return reports
    runs = list(dict.fromkeys(report.run_id for report in busy))
    taken = f"run{'s' * (len(runs) > 1)} {', '.join(runs[:_RUNS_NAMED])}"
    taken += f" {'have' if len(runs) > 1 else 'has'} {named([report.id for report in busy])}"
    if len(reports) - len(busy) < (count or 1):
        raise FedjouleError(
            f"{taken}, and a device takes one run at a time. Too few are left: try again later, "
            "or train with `fedjoule run --queue`."
        )
    print_warning(f"{taken}, so only the other devices take part")
    return [report for report in reports if not report.run_id]


def _await_devices(
    app: FlowerApp, endpoint: Endpoint, count: int | None, wait_seconds: float
) -> list[pb.DeviceReport]:
    started_at = changed_at = time.monotonic()
    reports: list[pb.DeviceReport] = []
    request = pb.StatusRequest(for_app=app.identity)
    while True:
        known, now = len(reports), time.monotonic()
        try:
            reports = endpoint.ask(lambda stub: list(stub.ListDevices(request, _CALL_SECONDS)))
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
    request, server_app = new_run_request(app, guess, options), load_seeded(app)
    on_event = offer_app(app, request, endpoint, on_event)
    try:
        with GrpcSession(endpoint, request, on_event) as session:
            observer = play(server_app, counter := _ExampleCounter(session))
            if observer.was_stopped:
                raise RunStoppedError("the probe was stopped with `fedjoule stop`.")
            # A rest, in which meters see the devices idle.
            time.sleep(_REST_SECONDS if measures_idle else 0.0)
            result = session.finish()
    except ResumableError as error:
        error.advice = "probe again"
        raise
    result = replace(result, warnings=result.warnings + observer.warnings())
    of_run = pb.ReadRunRequest(run_id=result.run_id)
    rows = endpoint.ask(lambda stub: list(stub.ReadRun(of_run, _CALL_SECONDS)))
    counts = {id: counter.examples.get(stable_id(id)) for id in guess.devices.ids}
    examples = {id: count for id, count in counts.items() if count and count >= 1}
    return Trial(result, Observations.from_wire(rows), examples)


class _ExampleCounter:
    """Wraps a session, and notes how many examples each node says that it trained on."""

    def __init__(self, inner: Session) -> None:
        self.examples: dict[int, float | None] = {}
        self.started, self.list_nodes = inner.started, inner.list_nodes
        self.record_evaluation, self._inner = inner.record_evaluation, inner

    def exchange(
        self, header: pb.ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]:
        replies = self._inner.exchange(header, payloads, is_training=is_training)
        for node_id, body in replies:
            if is_training and isinstance(body, bytes):
                self.examples[node_id] = example_count(view_content(body))
        return replies
