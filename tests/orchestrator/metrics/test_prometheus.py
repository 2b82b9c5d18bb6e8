"""A real Prometheus server scrapes a real run, and answers every query that we ship."""

import json
import math
import re
import subprocess
from types import SimpleNamespace

import pytest

from support.cluster import Cluster, write_tiny_scenario
from support.fakes import wayward_policies
from support.fakes.hardware import FakeBoard, put
from support.programs import REPOSITORY, require_program, run_command
from support.prometheus import DEPLOYED, scraping

HOSTILE_ID = '=a"},<b>\\n'
ROUNDS = 6
DASHBOARD = json.loads((REPOSITORY / "deploy/grafana/dashboards/fedjoule.json").read_text())
TARGETS = [(p["title"], target) for p in DASHBOARD["panels"] for target in p.get("targets", ())]


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """One emulated device, and one with real drivers on a hot fake board. Round 3 falls back."""
    folder = tmp_path_factory.mktemp("prometheus")
    board = FakeBoard(folder / "board")
    board.cpufreq(), board.ina2xx(2.0)
    put(board.sys / "class/thermal/cooling_device0", type="cpufreq-cpu0", cur_state=1)
    options = {"faulty": {"faults": "none none raise none"}}
    ids = [HOSTILE_ID, "pi"]
    scenario = write_tiny_scenario(folder / "scenario.toml", ids, ROUNDS, 1.5, policies=options)
    # The host's own iw or vcgencmd must never be reached.
    env = wayward_policies.install(folder / "site") | {"PATH": str(board.bin)}
    certs = folder / "certs"
    options = ["--certs", certs, "--host", "127.0.0.1", "--scenario", scenario]
    run_command("fedjoule", "certs", "init", *options)
    with Cluster(folder, scenario, env=env) as cluster:
        cluster.security = ["--certs", certs]
        cluster.serve()
        with scraping(cluster.metrics_address, folder) as prometheus:
            cluster.agent(HOSTILE_ID)
            cluster.agent("pi", *board.flags(), emulate=False)
            prometheus.wait_for("sum(fedjoule_device_connected) == 2")
            result = cluster.run("--policy", "faulty")
            prometheus.wait_for("fedjoule_last_run_outcome")
            prometheus.wait_for("fedjoule_device_standby_energy_joules_total > 0")
            yield SimpleNamespace(cluster=cluster, prometheus=prometheus, result=result)


def in_ledger(watched, sql):
    with watched.cluster.ledger() as ledger:
        return {tuple(row[:-1]): row[-1] for row in ledger.query(sql) if row[-1]}


@pytest.mark.paced
def test_promql_totals_equal_the_ledgers(watched):
    query, result = watched.prometheus.query, watched.result
    observed = in_ledger(
        watched, "SELECT device, phase, source, sum(joules) FROM energy GROUP BY 1, 2, 3"
    )
    assert {(id, source) for id, _, source in observed} == {
        (HOSTILE_ID, "emulated"),
        ("pi", "measured"),
    }
    counter, labels = "fedjoule_device_energy_joules_total", ("device", "phase", "source")
    assert query(f"{counter} > 0", *labels) == pytest.approx(observed, rel=1e-9)
    # Prometheus saw each counter at 0, so none of the first round is lost.
    assert set(query(f"min_over_time({counter}[1h])", *labels).values()) == {0}
    assert query(f"sum(resets({counter}[1h]))") == {(): 0}
    for phase in ("compute", "upload"):
        planned = f"SELECT device, sum(planned_{phase}_joules) FROM parts GROUP BY 1"
        scraped = query(f'fedjoule_device_planned_energy_joules_total{{phase="{phase}"}}', "device")
        assert scraped == pytest.approx(in_ledger(watched, planned), rel=1e-9)
    for expression, field in {
        counter: "energy_joules",
        "fedjoule_fleet_energy_joules_total": "energy_joules",
        "fedjoule_last_run_energy_joules": "energy_joules",
        "fedjoule_fleet_planned_energy_joules_total": "planned_joules",
        "fedjoule_last_run_planned_energy_joules": "planned_joules",
        "fedjoule_fleet_flat_out_energy_joules_total": "flat_out_joules",
        "fedjoule_rounds_total": "rounds_completed",
        "fedjoule_model_accuracy": "accuracy",
        "fedjoule_last_run_duration_seconds": "duration_seconds",
    }.items():
        assert query(f"sum({expression})")[()] == pytest.approx(result[field], rel=1e-9), expression
    assert query("fedjoule_device_throttled", "device") == {("pi",): 1}


@pytest.mark.paced
def test_every_rule_runs_and_real_faults_raise_their_alerts(watched):
    prometheus = watched.prometheus
    prometheus.wait_for('ALERTS{alertname="FedjoulePolicyFellBack", alertstate="firing"}')
    rules = [rule for group in prometheus.api("rules")["groups"] for rule in group["rules"]]
    shipped = (DEPLOYED / "recording.yml").read_text() + (DEPLOYED / "alerts.yml").read_text()
    assert {rule["name"] for rule in rules} == set(re.findall(r"- (?:record|alert): (.+)", shipped))
    known = set(prometheus.api("label/__name__/values"))
    for rule in rules:
        assert rule["health"] == "ok", rule
        # A misspelt name is no error to Prometheus; the rule would just never fire.
        assert set(re.findall(r"[\w:]*(?:fedjoule|process)_[\w:]+", rule["query"])) <= known
        if rule["type"] == "recording":
            assert prometheus.query(rule["name"]), rule["name"]
    firing = prometheus.query('ALERTS{alertstate="firing"}', "alertname")
    assert set(firing) == {("FedjoulePolicyFellBack",)}

    watched.cluster.agents[HOSTILE_ID].stop()
    gone = 'ALERTS{alertname="FedjouleDeviceGone"}'
    prometheus.wait_for(gone)
    assert prometheus.query(gone, "device") == {(HOSTILE_ID,): 1}


@pytest.mark.paced
def test_every_dashboard_query_returns_data(watched):
    prometheus, instance = watched.prometheus, watched.cluster.metrics_address
    variables = {"$instance": instance, "$device": ".*", "$__range": "1h", "$__rate_interval": "1m"}

    def series(expression):
        for name, value in variables.items():
            expression = expression.replace(name, value)
        # The whole of the run, since some series exist only while it lasts.
        now = prometheus.api("query", query="time()")["result"][0]
        found = prometheus.api("query_range", query=expression, start=now - 120, end=now, step=0.25)
        return [
            each["metric"]
            for each in found["result"]
            if any(math.isfinite(float(value)) for _, value in each["values"])
        ]

    for title, target in TARGETS:
        found = series(target["expr"])
        assert found, (title, target["expr"])
        in_legend = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        assert all(in_legend <= labels.keys() for labels in found), title
    for variable in DASHBOARD["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        assert label == variable["name"] and label in series(selector)[0]


@pytest.mark.paced
def test_promtool_finds_no_fault_in_the_metrics_of_a_real_run(watched):
    promtool("check", "metrics", input=watched.cluster.get("/metrics"))


def promtool(*arguments, input=None):
    command = [require_program("promtool"), *arguments]
    done = subprocess.run(command, input=input, capture_output=True, text=True, cwd=DEPLOYED)
    assert done.returncode == 0, done.stdout + done.stderr


def test_promtool_passes_the_rules_and_each_alert_fires_in_its_tests():
    promtool("check", "config", "prometheus.yml")
    promtool("check", "rules", "--lint-fatal", "recording.yml", "alerts.yml")
    files = sorted(DEPLOYED.glob("*_test.yml"))
    promtool("test", "rules", *files)
    cases = "".join(file.read_text() for file in files)
    assert set(re.findall(r"alertname: (\w+)\n\s+exp_alerts:\n\s+- ", cases)) == set(
        re.findall(r"alert: (\w+)", (DEPLOYED / "alerts.yml").read_text())
    )
