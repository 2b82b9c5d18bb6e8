"""A device that speaks the protocol from a script, so that a test can have it say anything."""

import queue
import secrets
import threading
import time
from contextlib import suppress

import grpc
from flwr.app import MetricRecord, RecordDict

from fedjoule_compat._app import decode_content, encode_content
from fedjoule_compat._identity import identify_app
from fedjoule_proto._channels.channels import error_of_call
from fedjoule_proto._codec import DeviceCodec
from fedjoule_proto._wire.streams import unbatched
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.agent_pb2_grpc import AgentServiceStub
from support.cluster import TINY_APP, wait_for


class ScriptedDevice:
    """It keeps its lease and joins runs. `script(device, task, reply)` answers each task.

    The default script returns the model unchanged. `error` is what ended the stream.
    """

    def __init__(self, endpoint, id, script=None, specs=None, codec_version=0, link=None):
        self.welcome = self.error = None
        self.recorded_report, self._link = 0, link
        self._endpoint, self._script = endpoint, script or ScriptedDevice.answer
        self._outbox, self._grants = queue.Queue(maxsize=64), queue.Queue()
        self._app, self._is_over = identify_app(TINY_APP), threading.Event()
        boot_id = secrets.token_hex(8)
        self.send(
            register=pb.Register(
                device_id=id,
                boot_id=boot_id,
                specs=specs,
                app=self._app,
                energy_source="emulated",
                codec_version=codec_version,
                link=link,
            )
        )
        self._channel = endpoint.channel()
        self._call = AgentServiceStub(self._channel).Connect(self._outgoing())
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        wait_for(lambda: self.welcome or self.error, what=f"an answer to {id}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._is_over.set()
        self._channel.close()
        self._listener.join()

    def send(self, clock_seconds=None, **body):
        """Blocks while the orchestrator does not read. False once the stream has ended."""
        message = pb.FromAgent(clock_seconds=clock_seconds or time.monotonic(), **body)
        while not self._is_over.is_set():
            try:
                self._outbox.put(message, timeout=0.1)
            except queue.Full:
                continue
            return True
        return False

    def answer(self, task, reply):
        self.ask_for_slot(task, reply)
        self.await_grant(task)
        self.upload(task.task_id, reply)

    def ask_for_slot(self, task, reply, **changes):
        plan = task.assignment
        request = {
            "update_bits": 8 * len(reply),
            "gain": plan.device.gain,
            "power_watts": plan.power_watts,
            "rate_bps": plan.rate_bps,
        }
        self.send(delivered=pb.Delivered(task_id=task.task_id))
        self.send(ready=pb.Ready(task_id=task.task_id, **request | changes))

    def await_grant(self, task):
        """None if the stream ends first."""
        while not self._is_over.is_set():
            with suppress(queue.Empty):
                if (grant := self._grants.get(timeout=0.2)).task_id == task.task_id:
                    return grant
        return None

    def upload(self, task_id, reply, announced_bytes=None):
        self.send(upload=pb.Upload(task_id=task_id, payload_bytes=announced_bytes or len(reply)))
        for at in range(0, len(reply), 1024):
            self.send(chunk={"data": reply[at : at + 1024]})
        self.send(outcome=pb.Outcome(task_id=task_id))

    def _outgoing(self):
        while not self._is_over.is_set():
            try:
                yield self._outbox.get(timeout=0.2)
            except queue.Empty:
                beat = pb.Heartbeat(link=self._link)
                yield pb.FromAgent(clock_seconds=time.monotonic(), heartbeat=beat)

    def _listen(self):
        error = EOFError("the orchestrator closed the stream")
        try:
            for received in self._call:
                for message in unbatched(received):
                    self._take(message)
        except grpc.RpcError as failure:
            error = error_of_call(failure, self._endpoint)
        finally:
            self.error = error
            self._is_over.set()

    def _take(self, message):
        match message.WhichOneof("body"):
            case "welcome":
                self.welcome = message.welcome
            case "lease":
                self.recorded_report = message.lease.recorded_report
            case "prepare":
                self.send(prepared=pb.Prepared(run_id=message.prepare.run_id, app=self._app))
            case "task":
                self._task, self._model = message.task, b""
            case "chunk":
                self._model += message.chunk.data
                if len(self._model) == self._task.payload_bytes:
                    arrays = decode_content(DeviceCodec("auto").receive(self._model).payload)[
                        "arrays"
                    ]
                    metrics = MetricRecord({"num-examples": 10})
                    reply = encode_content(RecordDict({"arrays": arrays, "metrics": metrics}))
                    arguments = (self, self._task, reply)
                    threading.Thread(target=self._script, args=arguments, daemon=True).start()
            case "grant":
                self._grants.put(message.grant)
            case "end_run":
                self.send(run_ended=pb.RunEnded(run_id=message.end_run.run_id))
