"""Our channels, against a real gRPC server on loopback."""

import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import grpc

from fedjoule_proto._channels.channels import Address, Endpoint

CALLERS = 4


def start_echo_server():
    echo = grpc.unary_stream_rpc_method_handler(lambda request, _: iter([request]))
    handler = grpc.method_handlers_generic_handler("test", {"Echo": echo})
    server = grpc.server(ThreadPoolExecutor(2), handlers=[handler])
    endpoint = Endpoint(Address("127.0.0.1", server.add_insecure_port("127.0.0.1:0")))
    server.start()
    return server, endpoint


def call_until_it_fails(channel, has_answered):
    with contextlib.suppress(grpc.RpcError):
        while list(channel.unary_stream("/test/Echo")(b"x")) == [b"x"]:
            has_answered.set()


def test_a_call_that_meets_a_stopping_server_ends():
    """With gRPC's own retries, a few in a hundred never do."""
    moments = random.Random(0)
    for _ in range(100):
        server, endpoint = start_echo_server()
        has_answered = threading.Event()
        with ThreadPoolExecutor(CALLERS) as pool, contextlib.ExitStack() as stack:
            channels = [stack.enter_context(endpoint.channel()) for _ in range(CALLERS)]
            calls = [pool.submit(call_until_it_fails, each, has_answered) for each in channels]
            assert has_answered.wait(30)
            time.sleep(moments.uniform(0, 0.01))
            server.stop(0).wait()
            assert not wait(calls, timeout=30).not_done
