"""The HTTP server keeps its headers, and clients that stall cannot swell it or shut others out."""

import asyncio
import gzip
import http.client
import socket
from contextlib import ExitStack, closing

import psutil

from fedjoule_orchestrator._api import http_server
from support.cluster import Cluster, wait_for
from support.fakes.staged_orchestrator import staged


def ask(address, method, path, **headers):
    with closing(http.client.HTTPConnection(*address, timeout=30)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read()


def test_clients_that_stall_neither_swell_the_orchestrator_nor_shut_prometheus_out(tmp_path):
    with Cluster(tmp_path) as cluster, ExitStack() as stack:
        process = psutil.Process(cluster.serve().pid)
        address = ("127.0.0.1", int(cluster.metrics_address.rpartition(":")[2]))

        def stall(request):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
            client.settimeout(60)
            client.connect(address)
            client.sendall(request)
            return client

        before, files = process.memory_info().rss, process.num_fds()
        for client in [stall(b"GET /plotly.js HTTP/1.1\r\nHost: x\r\n\r\n") for _ in range(120)]:
            assert client.recv(12) == b"HTTP/1.1 200"
        assert process.memory_info().rss - before < 100e6
        for _ in range(400):
            stall(b"GET /metrics HTTP/1.1\r\nX: ")
        assert "fedjoule_rounds_total 0" in cluster.get("/metrics")
        wait_for(lambda: process.num_fds() - files <= 260, what="the oldest to be dropped")
        cluster.orchestrator.terminate()
        assert cluster.orchestrator.wait(30) == 0
    assert "Traceback" not in cluster.orchestrator.log


def test_headers_methods_and_the_time_limit(tmp_path, monkeypatch):
    def check(address):
        _, plain, body = ask(address, "GET", "/plotly.js")
        _, packed, small = ask(address, "GET", "/plotly.js", **{"Accept-Encoding": "gzip"})
        assert gzip.decompress(small) == body and packed["Content-Encoding"] == "gzip"
        status, head, nothing = ask(address, "HEAD", "/plotly.js")
        assert (status, nothing, head["Content-Length"]) == (200, b"", str(len(body)))
        assert "default-src 'none'" in plain["Content-Security-Policy"]
        for path, expected in (("/", 200), ("/metrics", 200), ("/metrics/", 404), ("/../x", 404)):
            status, headers, _ = ask(address, "GET", path)
            assert (status, headers.get_all("X-Content-Type-Options")) == (expected, ["nosniff"])
            assert headers.get_all("Server") == ["fedjoule"]
        assert ask(address, "POST", "/")[0] == 405
        monkeypatch.setattr(http_server, "_CONNECTION_SECONDS", 0.05)
        with socket.create_connection(address, timeout=30) as silent:
            assert silent.recv(1) == b""

    async def serve():
        async with staged(tmp_path) as stage:
            await asyncio.to_thread(check, stage.address)

    asyncio.run(serve())
