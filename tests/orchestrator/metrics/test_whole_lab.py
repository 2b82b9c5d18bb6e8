"""A real Prometheus, over TLS and with a token, sees every joule that two real counters count."""

import threading
import time
from contextlib import ExitStack, contextmanager

import pytest

from support.cluster import Cluster, write_tiny_scenario
from support.commands import call, call_json
from support.fakes.hardware import FakeBoard
from support.prometheus import scraping

WATTS = {"a": 3.0, "b": 11.0}
IN_RUNS = "sum by (device) (fedjoule_device_energy_joules_total)"
STANDBY = "sum by (device) (fedjoule_device_standby_energy_joules_total)"


class Counters:
    """The boards' RAPL counters. Until they are on they only creep, so their start is known."""

    def __init__(self, boards):
        self.is_on = False
        self.joules = dict.fromkeys(boards, 0.0)
        self._zones = {id: board.rapl("intel-rapl:0", "package-0") for id, board in boards.items()}

    @contextmanager
    def counting(self):
        done = threading.Event()
        (thread := threading.Thread(target=self._count, args=[done])).start()
        try:
            yield self
        finally:
            done.set()
            thread.join()

    def _count(self, done):
        counted_until = time.monotonic()
        while not done.wait(0.03):
            seconds = -counted_until + (counted_until := time.monotonic())
            for id, zone in self._zones.items():
                self.joules[id] += WATTS[id] * seconds if self.is_on else 2e-6
                (zone / "draft").write_text(str(round(1e6 * self.joules[id])))
                (zone / "draft").replace(zone / "energy_uj")


@pytest.mark.paced
def test_runs_plus_standby_equal_the_meters_over_two_overlapping_runs_and_a_pause(tmp_path):
    boards = {id: FakeBoard(tmp_path / id) for id in WATTS}
    certs, token = tmp_path / "certs", tmp_path / "token"
    call("certs", "init", "--certs", certs, "--device", "a", "--device", "b")
    token.write_text("0123456789abcdef" * 2)
    with ExitStack() as stack:
        counters = stack.enter_context(Counters(boards).counting())
        # The host's own iw or vcgencmd must never be reached.
        cluster = stack.enter_context(Cluster(tmp_path, env={"PATH": str(boards["a"].bin)}))
        cluster.security = ["--certs", certs]
        cluster.serve("--metrics-tls", "--metrics-token-file", token)
        for id, board in boards.items():
            cluster.agent(id, *board.flags(), emulate=False)
        secrets = [certs / "ca.pem", token]
        prometheus = stack.enter_context(scraping(cluster.metrics_address, tmp_path, secrets))
        prometheus.wait_for("count(fedjoule_device_power_watts) == 2")
        counters.is_on = True

        # They would go on for minutes, so they overlap however slowly each starts.
        runs = {}
        for id in WATTS:
            scenario = write_tiny_scenario(tmp_path / f"{id}.toml", [id], rounds=2000, period=0.5)
            runs[id] = cluster.start_run("--name", f"on-{id}", scenario=scenario)
        prometheus.wait_for("count(fedjoule_active_run_completed_rounds >= 2) == 2")
        assert prometheus.query("fedjoule_active_runs > 0", "state") == {("running",): 2}
        assert prometheus.query("fedjoule_run_in_progress") == {(): 1}
        assert set(prometheus.query("fedjoule_active_run_info", "name")) == {("on-a",), ("on-b",)}
        for id in WATTS:
            call("stop", f"on-{id}", "--orchestrator", cluster.address, *cluster.security)
        results = {id: run.result() for id, run in runs.items()}

        before_pause = prometheus.query(STANDBY, "device")["b",]
        prometheus.wait_for(f"{STANDBY} > {before_pause + 2 * WATTS['b']}")
        power = prometheus.query("fedjoule_device_power_watts", "device", "source")
        assert power == pytest.approx({(id, "measured"): w for id, w in WATTS.items()}, rel=0.25)
        counters.is_on = False
        prometheus.wait_for("count(fedjoule_device_power_watts < 0.01) == 2")
        prometheus.wait_for(f"sum({IN_RUNS} + {STANDBY}) > {sum(counters.joules.values()) - 0.02}")
        in_runs, standby = (prometheus.query(each, "device") for each in (IN_RUNS, STANDBY))
        for id, joules in counters.joules.items():
            assert in_runs[id,] + standby[id,] == pytest.approx(joules, abs=0.02)
            assert in_runs[id,] == pytest.approx(results[id]["energy_joules"], rel=1e-9)
            assert min(in_runs[id,], standby[id,]) > 0.1

    usage = call_json("report", cluster.state, "--period", "all")
    assert usage["total"]["energy_joules"] == pytest.approx(sum(counters.joules.values()), abs=0.04)
    assert [(each["operator"], each["runs"]) for each in usage["operators"]] == [("admin", 2)]
