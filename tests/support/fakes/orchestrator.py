"""An orchestrator that sends an agent whatever a test asks, with no verifier in the way."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue

import grpc
import numpy as np
from flwr.app import ArrayRecord, RecordDict

from fedjoule import Device, OperatingPoint
from fedjoule._control.orders import Assignment, ComputeStep
from fedjoule_compat._app import encode_content
from fedjoule_proto._wire.conversions import assignment_to_wire, config_to_wire
from fedjoule_proto._wire.streams import unbatched
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.agent_pb2_grpc import add_AgentServiceServicer_to_server
from fedjoule_proto.v1.common_pb2 import Chunk, Envelope

_STEP_SECONDS = 0.3


class FakeOrchestrator:
    """Talks to one agent at a time, which runs the app of `board_app`."""

    def __enter__(self):
        self._connections, self._tasks = SimpleQueue(), 0
        self._threads = ThreadPoolExecutor(8)
        self._server = grpc.server(self._threads)
        add_AgentServiceServicer_to_server(self, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop(0).wait()
        self._threads.shutdown()

    def Connect(self, requests, context):
        received, to_send = SimpleQueue(), SimpleQueue()

        def listen():
            with suppress(grpc.RpcError):
                for request in requests:
                    for message in unbatched(request):
                        received.put(message)
            to_send.put(None)

        self._threads.submit(listen)
        self._connections.put((received, to_send))
        yield from iter(to_send.get, None)

    def accept(self):
        """Wait for the next agent, and prepare it for a run."""
        self._received, self._to_send = self._connections.get(timeout=60)
        self._send(welcome=pb.Welcome(heartbeat_seconds=60, lease_seconds=120))
        config = config_to_wire({"local-epochs": 1, "first-use-seconds": 0.0})
        self._send(prepare=pb.Prepare(run_id="run", run_config=config))
        assert self.wait_for("prepared").error == ""

    def assign(self, frequencies_hertz, power_watts):
        points = tuple(OperatingPoint(hertz, 3.0, hertz / 1e6) for hertz in frequencies_hertz)
        device = Device(
            id="",
            samples=100,
            update_bits=1e4,
            gain=1e-9,
            max_power_watts=9,
            operating_points=points,
        )
        assignment = Assignment(
            device=device,
            access="tdma",
            local_steps=1,
            slowdown=1,
            compute=tuple(ComputeStep(hertz, _STEP_SECONDS) for hertz in frequencies_hertz),
            power_watts=power_watts,
            rate_bps=1e6,
            bandwidth_hertz=1e6,
            noise_watts=1e-13,
            upload_start_seconds=1,
            sets_cpu=True,
            sets_radio=True,
            adapts=False,
            time_price_watts=None,
            compute_price_watts=None,
        )
        payload = encode_content(RecordDict({"arrays": ArrayRecord([np.zeros(3)])}))
        self._tasks += 1
        task = pb.Task(
            task_id=str(self._tasks),
            run_id="run",
            sequence=self._tasks,
            round=1,
            envelope=Envelope(message_id="m", node_id=7, message_type="train", ttl_seconds=600),
            payload_bytes=len(payload),
            assignment=assignment_to_wire(assignment),
        )
        self._send(task=task)
        self._send(chunk=Chunk(data=payload))

    def wait_for(self, kind):
        while (message := self._received.get(timeout=60)).WhichOneof("body") != kind:
            pass
        return getattr(message, kind)

    def _send(self, **body):
        self._to_send.put(pb.ToAgent(**body))
