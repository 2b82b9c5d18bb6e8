"""The live page over a state directory, with an orchestrator's status that a test makes up."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from google.protobuf.json_format import MessageToDict

from fedjoule_orchestrator._page import respond
from fedjoule_proto.v1.operator_pb2 import Status


class PageServer(ThreadingHTTPServer):
    """While `is_answering` is clear, requests hang."""

    def __init__(self, state_dir):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.state_dir, self.status = state_dir, Status()
        self.is_answering = threading.Event()
        self.is_answering.set()
        self.url = f"http://127.0.0.1:{self.server_port}/"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.is_answering.set()
        self.shutdown()
        self.server_close()

    def report(self, *places, latest="", connected=(), away=(), watts=None):
        """`places` are from `place_of`. The devices of those that are running are connected."""
        running = [place for place in places if place["state"] == "running"]
        holders = {id: place["run_id"] for place in running for id in place["devices"]}
        status = Status(run_id=running[-1]["run_id"] if running else latest, runs=places)
        for id in sorted({*holders, *connected, *away}):
            device = status.devices.add(id=id, connected=id not in away, run_id=holders.get(id))
            if device.connected:
                device.energy_source = "emulated"
                if watts and id in watts:
                    device.power_watts = watts[id]
        self.status = status


def place_of(run, state="running", **fields):
    """The fields of a `MadeUpRun`'s `RunStatus`."""
    names = ("run_id", "name", "policy", "rounds", "elapsed_seconds", "deadline_seconds")
    known = {name: getattr(run.row, name) for name in names}
    return known | {"state": state, "devices": list(run.joules)} | fields


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.is_answering.wait(60)
        address = urlsplit(self.path)
        live = MessageToDict(
            self.server.status,
            preserving_proto_field_name=True,
            always_print_fields_with_no_presence=True,
        )
        query = dict(parse_qsl(address.query))
        status, headers, body = respond(self.server.state_dir, live, address.path, query)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
