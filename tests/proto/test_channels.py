"""Our channels, against a real gRPC server on loopback."""

import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import grpc
import pytest

from fedjoule_proto._channels.channels import Address, Endpoint, keepalive_options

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


@pytest.mark.parametrize("lease_seconds", [1, 4, 30, 3600, 1e9])
def test_a_ping_may_go_unanswered_for_longer_than_the_lease(lease_seconds):
    options = dict(keepalive_options(lease_seconds))
    for name in ("grpc.keepalive_timeout_ms", "grpc.http2.ping_timeout_ms"):
        # gRPC takes only 32 bits.
        assert min(1000 * lease_seconds, 2**31 - 2) < options[name] < 2**31
