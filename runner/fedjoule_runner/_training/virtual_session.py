"""A session that trains here, under the controller and the codec, on the simulator's clock."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fedjoule import FedjouleError, Scenario
from fedjoule._control import AppDemands, Assignment, work_of
from fedjoule._progress import listening_to_progress
from fedjoule._simulation import Download, Training, Transfer, VirtualRun
from fedjoule_proto._codec import (
    Broadcast,
    DeviceCodec,
    Received,
    ServerCodec,
    decode_reply,
    scale_reply,
)
from fedjoule_proto._wire import FailureCode, Reply, config_from_wire, is_round, stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_runner._training.local_session import LocalSession


def as_a_run_sees(scenario: Scenario, request: pb.RunRequest) -> Scenario:
    """With what is known of the app before it has trained."""
    if not request.uses_batches:
        return scenario
    return replace(scenario, devices=scenario.devices.with_columns(batches_per_step=np.inf))


class VirtualSession:
    """`local` calls the app on each device, and `run` says what that takes and costs."""

    def __init__(
        self, local: LocalSession, run: VirtualRun, scenario: Scenario, warn: Callable[[str], None]
    ) -> None:
        self.started = local.started
        self._local, self._run, self._scenario, self._warn = local, run, scenario, warn
        self._ids = {stable_id(id): id for id in scenario.devices.ids}
        self._codecs = _Codecs(scenario.compression or "none", scenario.devices.ids, warn)

    def list_nodes(self, sequence: int, call: int) -> pb.ListNodesResponse:
        chosen = map(stable_id, self._run.select())
        return pb.ListNodesResponse(node_ids=chosen, connected=len(self._ids))

    def exchange(
        self, header: pb.ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]:
        messages = sorted(header.messages, key=lambda message: message.envelope.node_id)
        if strangers := [m for m in messages if m.envelope.node_id not in self._ids]:
            node_id = strangers[0].envelope.node_id
            raise FedjouleError(f"the ServerApp wrote to node {node_id}, which is not a device")
        by_id = {self._ids[message.envelope.node_id]: message for message in messages}
        devices = _Devices(
            self._local, self._codecs, self._scenario, header, payloads, by_id, self._warn
        )
        with self._local.server_set_aside():
            if not is_round(header):
                self._run.pass_messages({id: devices.answer(id) for id in by_id})
                return [Reply(stable_id(id), devices.replies[id]) for id in by_id]
            record = self._run.play_round(list(by_id), devices, self._demands(header))
        bodies: dict[str, bytes | Failure] = {}
        for id, delivered, steps in zip(
            record.ids, record.delivered, record.local_steps, strict=True
        ):
            if delivered:
                bodies[id] = devices.replies[id]
            elif steps == 0:
                bodies[id] = Failure(code=FailureCode.SAT_OUT, reason="it sat the round out")
            else:
                bodies[id] = Failure(code=FailureCode.NO_REPLY, reason="it missed the round")
        return [Reply(stable_id(id), bodies[id]) for id in by_id]

    def _demands(self, header: pb.ExchangeHeader) -> AppDemands:
        settings, scenario = self.started.settings, self._scenario
        takes_steps = scenario.app.steps_key in settings.run_config or settings.uses_batches
        fixed_steps = None if takes_steps else scenario.local_steps
        return AppDemands(needs_all=header.is_secure, fixed_steps=fixed_steps)

    def record_evaluation(self, round: int, accuracy: float | None, loss: float | None) -> None:
        if accuracy is not None and math.isfinite(accuracy):
            self._run.note_accuracy(accuracy)


class _Codecs:
    """Both ends of every link. The latest round's mode holds for the exchanges that follow it."""

    def __init__(self, mode: str, ids: Sequence[str], warn: Callable[[str], None]) -> None:
        self.server, self.devices = ServerCodec(mode), {id: DeviceCodec(mode) for id in ids}
        self.may_round, self._warn = True, warn

    def note_fallback(self, reason: str | None) -> None:
        if reason and self.may_round:
            self.may_round = False
            self._warn(f"compression falls back to lossless: {reason}")


class _Devices:
    """One exchange on each device: what its agent and its worker would do."""

    def __init__(
        self,
        local: LocalSession,
        codecs: _Codecs,
        scenario: Scenario,
        header: pb.ExchangeHeader,
        payloads: Sequence[bytes],
        messages: dict[str, pb.Outgoing],
        warn: Callable[[str], None],
    ) -> None:
        self._local, self._codecs, self._scenario, self._warn = local, codecs, scenario, warn
        self._header, self._payloads, self._messages = header, payloads, messages
        self._broadcast: Broadcast | None = None
        self._received: Received | None = None
        self._plain_reply = b""
        # As the server decodes them.
        self.replies: dict[str, bytes] = {}

    def answer(self, id: str) -> Transfer:
        """All of a message that has no plan, such as an evaluation."""
        download = self._download(id)
        assert self._received
        self._plain_reply = self._local.answer(
            self._messages[id], self._received.payload, self._header
        ).body
        up = self._upload(id, may_round=False)
        return Transfer(up, download.bits, 8 * len(self._plain_reply), download.plain_bits)

    def download(self, assignment: Assignment) -> Download:
        self._codecs.server.compression = assignment.compression
        return self._download(assignment.device.id)

    def train(self, assignment: Assignment, steps_in_time: float) -> Training:
        assert self._received
        settings, sent = self._local.started.settings, self._received.payload
        usual, key = config_from_wire(settings.run_config), self._scenario.app.steps_key
        # The clock that stops it is the virtual one.
        work = work_of(assignment, self._scenario.local_steps, key)._replace(stop_seconds=None)
        if steps_in_time < assignment.local_steps:
            work = work._replace(most_steps=steps_in_time)
        reports: list[float] = []
        with listening_to_progress(reports.append):
            answer = self._local.answer(
                self._messages[assignment.device.id], sent, self._header, work
            )
        steps = work.steps_done(answer.done.steps, usual)
        self._plain_reply, refusal = scale_reply(answer.body, sent, work.update_scale(steps))
        if refusal:
            self._warn(f"uneven work is not corrected for: {refusal}")
        return Training(
            steps,
            plain_update_bits=8 * len(answer.body),
            reports_progress=bool(reports),
            batches_per_step=answer.done.batches_per_step or math.nan,
            loss=math.nan if answer.loss is None else answer.loss,
        )

    def coded_bits(self, assignment: Assignment, budget_bits: float | None) -> float:
        return self._upload(assignment.device.id, may_round=True, budget_bits=budget_bits)

    def _download(self, id: str) -> Download:
        codecs, index = self._codecs, self._messages[id].payload_index
        if self._broadcast is None:
            kinds = {m.envelope.message_type.partition(".")[0] for m in self._messages.values()}
            self._broadcast = codecs.server.broadcast(
                self._payloads,
                may_round=codecs.may_round
                and not self._header.is_secure
                and kinds <= {"train", "evaluate"},
                is_evaluation=kinds == {"evaluate"},
            )
            codecs.note_fallback(self._broadcast.fallback)
        data = self._broadcast.download(index, codecs.devices[id].held)
        self._received = codecs.devices[id].receive(data)
        return Download(8 * len(data), 8 * len(self._payloads[index]))

    def _upload(self, id: str, *, may_round: bool, budget_bits: float | None = None) -> float:
        assert self._received
        codec = self._codecs.devices[id]
        codec.compression = self._codecs.server.compression
        upload = codec.send(
            self._plain_reply,
            self._received,
            self._header.sequence,
            may_round=may_round,
            budget_bits=budget_bits,
        )
        self._codecs.note_fallback(upload.fallback)
        self.replies[id] = decode_reply(
            upload.data, self._payloads[self._messages[id].payload_index]
        )
        return 8 * len(upload.data)
