"""Swapping the policy of a real run, and falling back when a plugin fails."""

import json
import shutil

import pytest

import fedjoule
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EventRow, RoundRow
from fedjoule_orchestrator._policy_host import worker as _policy_worker
from support.cluster import TINY_APP, Cluster, wait_for, write_tiny_scenario
from support.fakes import wayward_policies
from support.programs import run_command

IDS = ("near", "far")
# The tiny app, but a round waits for as long as the file hold-<round> exists.
HELD_CLIENT = """
import time
from pathlib import Path

from flwr.clientapp import ClientApp

from tiny import client_app

app = ClientApp()


@app.train()
def train(message, context):
    latch = Path({folder!r}) / f"hold-{{message.content['config']['server-round']}}"
    while latch.exists():
        latch.with_suffix(".reached").touch()
        time.sleep(0.02)
    return client_app.train(message, context)
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swap")
    app = shutil.copytree(TINY_APP, folder / "app")
    (app / "tiny/held.py").write_text(HELD_CLIENT.format(folder=str(folder)))
    project = app / "pyproject.toml"
    project.write_text(project.read_text().replace("tiny.client_app:", "tiny.held:"))
    # Neither policy of the swap stretches to this deadline, so holding a round does no harm.
    scenario = write_tiny_scenario(folder / "roomy.toml", IDS, rounds=5, period=100)
    with Cluster(folder, scenario, app, wayward_policies.install(folder / "site")) as cluster:
        yield cluster.start(IDS, "--log-format", "json")


def hold(cluster, round):
    (latch := cluster.folder / f"hold-{round}").touch()
    return latch


def wait_at(latch, run):
    wait_for(lambda: latch.with_suffix(".reached").exists() or run.poll() is not None)
    assert run.poll() is None, run.log


def rows(cluster, kind, result):
    with cluster.ledger() as ledger:
        return list(ledger.rows(kind, result["run_id"]))


def faulty_scenario(cluster, faults, period):
    options = {"faulty": {"faults": faults}}
    path = cluster.folder / "faulty.toml"
    return write_tiny_scenario(path, IDS, len(faults.split()), period, policies=options)


def test_a_swap_shows_its_saving_and_holds_from_the_next_round(cluster):
    second, last = hold(cluster, 2), hold(cluster, 5)
    run = cluster.start_run("--policy", "min-delay-tdma", "--patience", "120 s")
    wait_at(second, run)

    preview = cluster.command("policy", "set", "steady", "--dry-run")
    assert (preview["applied"], preview["policy"]) == (False, "min-delay-tdma")
    assert (preview["first_round"], preview["rounds_left"]) == (3, 3)
    assert preview["energy_source"] == "modelled"
    too_slow = cluster.command("policy", "set", "sluggish", status=3)
    assert too_slow["min_duration_seconds"] > 500
    assert "sluggish is refused, and min-delay-tdma stays" in too_slow["message"]
    assert "no licence" in cluster.command("policy", "set", "faulty", status=1)["message"]
    assert "did you mean 'steady'" in cluster.command("policy", "set", "stedy", status=2)["message"]
    assert cluster.metric("fedjoule_policy_info", policy="min-delay-tdma") == 1

    reach = ["--orchestrator", cluster.address, "--insecure"]
    expected, done = run_command("fedjoule", "policy", "set", "steady", *reach).stdout.splitlines()
    assert f"{preview['new_joules'] / preview['old_joules'] - 1:+.1%} against" in expected
    assert done == "The policy is steady from round 3."
    assert cluster.metric("fedjoule_policy_info", policy="steady") == 1
    second.unlink()

    # With every round planned, a swap is for the next run.
    wait_at(last, run)
    late = cluster.command("policy", "set", "governor")
    assert (late["applied"], late["first_round"]) == (True, None)
    last.unlink()
    result = run.result()

    assert [each["policy"] for each in result["rounds"]] == ["min-delay-tdma"] * 2 + ["steady"] * 3
    assert cluster.metric("fedjoule_policy_rounds_total", policy="min-delay-tdma") == 2
    assert cluster.metric("fedjoule_policy_rounds_total", policy="steady") == 3
    assert cluster.metric("fedjoule_policy_changes_total") == 1
    assert cluster.metric("fedjoule_policy_info", policy="governor") == 1
    (event,) = (each for each in rows(cluster, EventRow, result) if each.kind == "policy")
    assert event.text == "the policy is steady from round 3, in place of min-delay-tdma"
    # The preview knew what the held round's plan knew, and spoke of the three rounds after it.
    held = sum(
        part.planned_joules for part in rows(cluster, DeviceRoundRow, result) if part.round == 2
    )
    assert preview["old_joules"] == pytest.approx(3 * held, rel=0.05)
    assert preview["new_joules"] < preview["old_joules"] / 2


@pytest.mark.paced
def test_each_kind_of_failure_in_mid_run_costs_one_round_of_fallback(cluster):
    before = cluster.metric("fedjoule_policy_fallbacks_total")
    faults = "none raise overpower none crash none hang none"
    result = cluster.run("--policy", "faulty", scenario=faulty_scenario(cluster, faults, 1.1))

    assert [each["policy"] for each in result["rounds"]] == [
        "faulty" if fault == "none" else "joint-tdma" for fault in faults.split()
    ]
    assert cluster.metric("fedjoule_policy_fallbacks_total") - before == 4
    fallbacks = [each for each in rows(cluster, EventRow, result) if each.kind == "fallback"]
    causes = {2: "no licence", 3: "verifier refused", 5: "crashed", 7: "gave no plan within"}
    assert [each.round for each in fallbacks] == list(causes)
    assert all(causes[each.round] in each.text for each in fallbacks)
    assert {each.text for each in fallbacks} <= set(result["warnings"])
    assert max(part.planned_power_watts for part in rows(cluster, DeviceRoundRow, result)) <= 0.1001

    # The fallback shares out only what the hang has left, or else goes flat out.
    hung = rows(cluster, RoundRow, result)[6]
    left_seconds = result["deadline_seconds"] - hung.start_seconds - hung.planning_seconds
    assert 2 * hung.planned_seconds <= left_seconds or hung.slack_seconds < 0

    entries = [json.loads(line) for line in cluster.orchestrator.log.splitlines()]
    logged = {(entry["level"], entry["message"]) for entry in entries}
    assert ("info", "a line that the plugin prints") in logged
    assert {("warning", f"run {each.run_id}: {each.text}") for each in fallbacks} <= logged


@pytest.mark.paced
def test_a_plugin_that_keeps_failing_is_replaced(cluster):
    before = cluster.metric("fedjoule_policy_fallbacks_total")
    scenario = faulty_scenario(cluster, "none raise raise raise raise", 0.3)
    result = cluster.run("--policy", "faulty", scenario=scenario)
    assert [each["policy"] for each in result["rounds"]] == ["faulty"] + ["joint-tdma"] * 4
    assert cluster.metric("fedjoule_policy_fallbacks_total") - before == 3
    assert "joint-tdma from round 5" in str(rows(cluster, EventRow, result))


@pytest.mark.parametrize(
    ("fault", "cause"), [("raise", "no licence"), ("overpower", "verifier"), ("crash", "crashed")]
)
def test_a_plugin_that_fails_at_the_start_reaches_no_device(cluster, fault, cause):
    def work_done():
        with cluster.ledger() as ledger:
            runs = ledger.runs()
        return runs, [agent.log.count(", round 1,") for agent in cluster.agents.values()]

    before = work_done()
    scenario = faulty_scenario(cluster, f"{fault} none", 1)
    error = cluster.run("--policy", "faulty", scenario=scenario, status=1)
    assert error["error"] == "policy-failed" and cause in error["message"]
    assert work_done() == before


def test_a_plugin_that_hangs_at_the_start_is_given_up(cluster, monkeypatch):
    """Not in a run, whose first plan may take a minute."""
    monkeypatch.setenv("PYTHONPATH", cluster.env["PYTHONPATH"])
    worker = _policy_worker.PolicyWorker("faulty")
    try:
        worker.load()
        monkeypatch.setattr(_policy_worker, "_FIRST_PLAN_SECONDS", 0.2)
        with pytest.raises(fedjoule.FedjouleError, match=r"no plan within 0\.2 s"):
            worker(fedjoule.load_scenario(faulty_scenario(cluster, "hang", 1)))
    finally:
        worker.close()


def test_the_deadline_is_judged_for_the_devices_that_the_strategy_samples(cluster):
    path = cluster.folder / "tight.toml"
    # Uploads dominate, and the time fits the slower one but not both.
    job, model = {"training": {"update_size": "130 kB"}}, {"weights": 32_450}
    scenario = fedjoule.load_scenario(write_tiny_scenario(path, IDS, 1, **job))
    uploads = scenario.min_upload_seconds
    period = scenario.min_compute_seconds.max() + uploads.max() + uploads.min() / 2
    write_tiny_scenario(path, IDS, 1, float(period), **job)
    half = model | {"fraction-train": 0.5}
    result = cluster.run("--policy", "joint-tdma", scenario=path, config=half)
    assert [len(each["devices"]) for each in result["rounds"]] == [1]
    error = cluster.run("--policy", "joint-tdma", scenario=path, config=model, status=3)
    assert error["min_duration_seconds"] == pytest.approx(period + uploads.min() / 2)
