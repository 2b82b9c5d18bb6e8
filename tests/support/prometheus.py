"""A real Prometheus server on loopback, with the configuration and the rules that we ship."""

import json
import re
import shutil
import socket
import urllib.parse
import urllib.request
from contextlib import contextmanager

from support.cluster import Process, wait_for
from support.programs import REPOSITORY, require_program

DEPLOYED = REPOSITORY / "deploy/prometheus"


class Prometheus:
    def __init__(self, address):
        self._address = address

    def api(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url, timeout=30) as response:
            return json.load(response)["data"]

    def query(self, expression, *labels):
        """Each figure, by its values of these labels."""
        result = self.api("query", query=expression)["result"]
        return {tuple(e["metric"][name] for name in labels): float(e["value"][1]) for e in result}

    def wait_for(self, expression):
        wait_for(lambda: self.query(expression), what=expression)


@contextmanager
def scraping(target, folder, secrets=()):
    """Only the target and the intervals differ from what is shipped.

    Given ca.pem and the token as `secrets`, it does what the configuration's comment says.
    """
    program = require_program("prometheus")
    config = shutil.copytree(DEPLOYED, folder / "prometheus") / "prometheus.yml"
    text = config.read_text().replace("127.0.0.1:9401", target)
    assert target in text
    for path in secrets:
        shutil.copy(path, config.parent)
        text = re.sub(r"# ( *\w+:( \S+)?)$", r"\1", text, flags=re.M)
    config.write_text(text.replace(": 15s", ": 500ms"))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = [f"--config.file={config}", f"--storage.tsdb.path={folder / 'tsdb'}"]
    server = Process([program, *options, f"--web.listen-address={address}"], folder / "prometheus")
    try:
        wait_for(lambda: "Server is ready" in server.log or server.poll() is not None)
        assert server.poll() is None, server.log
        yield Prometheus(address)
    finally:
        server.stop()
