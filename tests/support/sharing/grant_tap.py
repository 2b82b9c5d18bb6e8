"""A relay on loopback between real agents and their orchestrator, which notes every grant."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import grpc

from fedjoule_proto._wire.streams import unbatched
from fedjoule_proto.v1 import agent_pb2_grpc
from support.planning.shared_cells import Slot


class _Tap(agent_pb2_grpc.AgentServiceServicer):
    def __init__(self, channel):
        self.slots, self._stub = [], agent_pb2_grpc.AgentServiceStub(channel)

    def Connect(self, from_agent, _context):
        runs, bits = {}, {}

        def upwards():
            with suppress(grpc.RpcError):
                for batch in from_agent:
                    asked = (m.ready for m in unbatched(batch) if m.HasField("ready"))
                    bits.update((ready.task_id, ready.update_bits) for ready in asked)
                    yield batch

        with suppress(grpc.RpcError):
            for batch in self._stub.Connect(upwards()):
                for message in unbatched(batch):
                    runs[message.task.task_id] = message.task.run_id
                    if message.HasField("grant"):
                        grant, id = message.grant, message.grant.task_id
                        start = grant.start_clock_seconds
                        end = start + bits[id] / grant.rate_bps
                        self.slots.append(Slot(runs[id], "", "tdma", start, end, grant.power_watts))
                yield batch


@contextmanager
def tapping_grants(orchestrator):
    """Yield the address for the agents, and the slots. On one machine their clocks are one."""
    with grpc.insecure_channel(orchestrator, [("grpc.enable_http_proxy", 0)]) as channel:
        server = grpc.server(ThreadPoolExecutor(16))
        agent_pb2_grpc.add_AgentServiceServicer_to_server(tap := _Tap(channel), server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}", tap.slots
        finally:
            server.stop(0)
