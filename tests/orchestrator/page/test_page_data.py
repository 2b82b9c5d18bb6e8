"""What the live page is sent, and what that costs."""

import csv
import json
import math
import random
import sqlite3
from contextlib import closing

import pytest

from fedjoule_orchestrator._advice import run_advice
from fedjoule_orchestrator._ledger import Totals, device_ids
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.results import run_result
from fedjoule_orchestrator._ledger.rows import EnergyRow, EventRow
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._page import respond, view_cache
from fedjoule_orchestrator._page.digits import rounded_rows
from support.cluster import wait_for
from support.commands import call
from support.ledgers import MadeUpRun


def get(state, path="/api/state", **query):
    status, _, body = respond(state, {"run_id": "run", "devices": []}, path, query)
    assert status == 200, body
    return json.loads(body)


def energy_shown(state):
    return get(state)["view"]["summary"]["energy_joules"]


@pytest.mark.parametrize("seed", range(3))
def test_polled_totals_equal_the_readings_whenever_polls_come(tmp_path, seed):
    run, chance = MadeUpRun("run", 4, 30), random.Random(seed)
    with closing(Ledger(tmp_path)) as ledger:
        for round in range(1, 31):
            ledger.commit(*run.round(round, silent=chance.sample(list(run.joules), 1)))
            if round == 30 or chance.random() < 0.4:
                devices = get(tmp_path)["view"]["devices"]
                shown = [joules or 0 for joules in devices["joules"]]
                assert shown == pytest.approx(list(run.joules.values()), rel=1e-4)
                assert devices["asked"] == [round] * 4


def test_a_late_report_on_an_old_round_is_counted(tmp_path):
    run = MadeUpRun("run", rounds=10).write(tmp_path, state="running")
    before = energy_shown(tmp_path)
    assert before == pytest.approx(sum(run.joules.values()))
    with closing(Ledger(tmp_path)) as ledger:
        ledger.commit(
            EnergyRow("run", 2, "pi-000", "boot", 99, "idle", 1, 5, 0, False, "measured", "wall", 1)
        )
    wait_for(lambda: energy_shown(tmp_path) == pytest.approx(before + 5), what="the late report")
    assert get(tmp_path)["view"]["summary"]["energy_sources"] == ["emulated", "measured"]


def test_half_a_round_counts_only_once_the_run_has_stopped(tmp_path):
    run = MadeUpRun("run").write(tmp_path, done=3, state="running")
    three_rounds = sum(run.joules.values())
    with closing(Ledger(tmp_path)) as ledger:
        ledger.commit(*(row for row in run.round(4) if isinstance(row, EnergyRow)))
        assert energy_shown(tmp_path) == pytest.approx(three_rounds)
        ledger.commit(run.row._replace(state="interrupted"))
    assert energy_shown(tmp_path) == pytest.approx(sum(run.joules.values()))


def test_a_poll_brings_only_what_has_changed(tmp_path):
    MadeUpRun("run").write(tmp_path)
    stamps = get(tmp_path)["stamps"]
    assert set(get(tmp_path, **stamps)) == {"version", "live", "stamps"}
    with closing(Ledger(tmp_path)) as ledger:
        ledger.commit(EventRow("run", 4, 1.0, "policy", "the policy is fedl"))
    news = get(tmp_path, **stamps)
    assert news["view"]["events"][0]["text"] == "the policy is fedl" and "runs" not in news


def test_a_poll_does_not_read_a_long_run_again(tmp_path, monkeypatch):
    steps, connect = [], sqlite3.connect

    def counting(*arguments, **options):
        database = connect(*arguments, **options)
        database.set_progress_handler(lambda: steps.append(1), 100)
        return database

    monkeypatch.setattr(view_cache, "_AUDIT_SHARE", 1e-12)
    run = MadeUpRun("run", 20, 600).write(tmp_path, done=599, state="running")
    with closing(Ledger(tmp_path)) as ledger:
        monkeypatch.setattr(sqlite3, "connect", counting)
        get(tmp_path)
        first_steps = len(steps)
        ledger.commit(*run.round(600))
        view = get(tmp_path)["view"]
    assert len(steps) - first_steps < first_steps / 20
    rounds = view["rounds"]
    assert len(rounds["round"]) <= 250 and rounds["round"][-1] == 600
    total = pytest.approx(sum(run.joules.values()), rel=1e-4)
    assert sum(rounds["joules"]) * rounds["step"] == total
    assert view["learning"]["joules"][-1] == total


def test_a_large_fleets_timeline_is_a_sample_that_keeps_the_failures(tmp_path):
    MadeUpRun("run", 700, 2).write(tmp_path, dead=["pi-001", "pi-333"])
    round = get(tmp_path, "/api/round", run="run", round="2")
    assert (round["asked"], round["delivered"], len(set(round["device"]))) == (700, 698, 250)
    failed = {id for id, why in zip(round["device"], round["failure"], strict=True) if why}
    assert failed == {"pi-001", "pi-333"}
    assert round["planned_upload_start_seconds"] == sorted(round["planned_upload_start_seconds"])


def test_a_restarted_agent_is_a_gap_in_the_page_and_in_the_result(tmp_path):
    run = MadeUpRun("run").write(tmp_path, done=5)
    with closing(Ledger(tmp_path)) as ledger:
        for row in run.round(6):
            is_new = isinstance(row, EnergyRow) and row.device == "pi-001"
            ledger.commit(row._replace(boot_id="second") if is_new else row)
    assert get(tmp_path)["view"]["devices"]["gap"] == [None, "its agent restarted", None]
    with read_ledger(tmp_path) as ledger:
        result = run_result(ledger, ledger.run("run"))
    (warning,) = result.warnings
    assert warning.endswith("missing from 'pi-001'")
    assert [device.lost_reports for device in result.devices] == [None, "its agent restarted", None]
    # The missing energy would pass for a saving.
    assert result.flat_out_joules is None


def test_a_secret_seed_is_not_shown(tmp_path):
    MadeUpRun("run").write(tmp_path)
    assert get(tmp_path)["view"]["summary"]["seed"] == "secret"
    assert str(2**63 + 1) not in json.dumps(get(tmp_path))


@pytest.mark.parametrize(
    ("path", "query", "status"),
    [
        ("/", {}, 200),
        ("/api/state", {"run": "' OR 1 --"}, 200),
        ("/ledger.sqlite", {}, 404),
        ("/../ledger.sqlite", {}, 404),
        ("/<b>", {}, 404),
        ("/api/round", {"run": "run", "round": "7"}, 404),
        ("/api/round", {"run": "<b>", "round": "1"}, 404),
        *(("/api/round", {"run": "run", "round": n}, 400) for n in ("", "-1", "²", "9" * 30)),
    ],
)
def test_every_answer_has_the_strict_policy_and_echoes_nothing(tmp_path, path, query, status):
    MadeUpRun("run").write(tmp_path)
    code, headers, body = respond(tmp_path, {}, path, query)
    assert code == status and b"<b>" not in body and b"OR 1" not in body
    policy = headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'; script-src 'self';") and "unsafe" not in policy


@pytest.mark.parametrize(("steps", "gap"), [(0, None), (1, "no report before round 2")])
def test_a_device_that_sat_out_the_first_round_owes_no_report_for_it(tmp_path, steps, gap):
    MadeUpRun("run", 2, 6).write(tmp_path)
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite")) as database, database:
        database.execute("DELETE FROM energy WHERE round = 1")
        database.execute("UPDATE parts SET planned_local_steps = ? WHERE round = 1", [steps])
    with read_ledger(tmp_path) as ledger:
        totals = Totals("run").extended(ledger, 1).extended(ledger)
        devices = totals.devices(device_ids(ledger.run("run")))
    assert [device.gap for device in devices] == [gap, gap]


def test_lists_and_exports_name_both_policies_and_no_saving_of_a_broken_run(tmp_path):
    run = MadeUpRun("swapped").write(tmp_path, done=4, state="running")
    run.swap_to("fedl")
    run.write(tmp_path)
    for state in ("failed", "interrupted", "running"):
        MadeUpRun(state, age_days=1).write(tmp_path, done=3, state=state)
    report = ("report", tmp_path, "--policy", "fedl", "--csv", tmp_path)
    for command in (("runs", tmp_path), ("runs", tmp_path, "swapped"), report):
        assert "joint-tdma, then fedl" in call(*command).stdout
    assert "running, but silent since" in call("runs", tmp_path, "running").stdout
    with (tmp_path / "runs.csv").open() as file:
        rows = {row["run_id"]: row for row in csv.DictReader(file)}
    assert rows["swapped"]["policies_used"] == "joint-tdma fedl"
    assert [id for id, row in rows.items() if row["flat_out_joules"]] == ["swapped"]
    with read_ledger(tmp_path) as ledger:
        assert run_result(ledger, ledger.run("failed")).to_dict()["saving_total"] is None


def test_advice_follows_what_the_rounds_showed_and_never_raises(tmp_path, monkeypatch):
    def advice():
        with read_ledger(tmp_path) as ledger:
            return " ".join(run_advice(ledger, ledger.run("run")).sentences)

    MadeUpRun("run", 4, deadline="200 s", samples=1000).write(tmp_path)
    assert "leaving out" not in advice()
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite")) as database, database:
        database.execute("UPDATE parts SET slowdown = 10 WHERE device = 'pi-002'")
    assert "leaving out 'pi-002'" in advice()
    monkeypatch.setattr("fedjoule_orchestrator._advice.weigh_changes", lambda *_, **__: 1 / 0)
    assert advice() == "no change was modelled, since planning failed"


def test_leaving_out_a_device_that_sat_out_saves_only_what_it_used(tmp_path):
    keys = {"samples": 1000, "idle_power": 5, "objective": "total", "target_accuracy": 0.9}
    MadeUpRun("run", 4, flops_per_cycle=[1, 1, 1, 0.1], gain=1e-9, **keys).write(tmp_path)
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite")) as database, database:
        database.execute(
            """UPDATE parts SET planned_local_steps = 0, local_steps = 0, failure = 'sat out'
               WHERE device = 'pi-003'"""
        )
    with read_ledger(tmp_path) as ledger:
        change = run_advice(ledger, ledger.run("run")).changes[0]
    # Its idle power, which is under a quarter of the whole.
    assert change.what == "leaving out 'pi-003'" and 0.15 < change.saving < 0.26


@pytest.mark.parametrize("difference", ["none", "target", "devices", "gaps", "source", "policy"])
def test_only_a_whole_flat_out_run_of_the_same_job_is_a_baseline(tmp_path, difference):
    keys = {"target": {"target_accuracy": 0.5}, "devices": {"devices": 2}}
    keys["policy"] = {"policy": "fedl"}
    faults = {"gaps": {"silent": ["pi-000"]}, "source": {"source": "measured"}}
    job = {"rounds": 2, "target_accuracy": 0.8}
    earlier = MadeUpRun("earlier", **job | {"policy": "governor"} | keys.get(difference, {}))
    for run, fault in ((earlier, faults.get(difference, {})), (MadeUpRun("run", **job), {})):
        run.row = run.row._replace(ended="target")
        run.write(tmp_path, **fault)
    assert (get(tmp_path)["view"]["baseline"] is not None) == (difference == "none")


def test_figures_are_rounded_as_printing_them_with_five_digits_would():
    draw = random.Random(0)
    values = [draw.uniform(-1, 1) * 10 ** draw.uniform(-40, 40) for _ in range(20_000)]
    ties = [float(f"{draw.randrange(10**4, 10**5)}5e{draw.randint(-30, 30)}") for _ in range(5000)]
    edges = [math.nextafter(10.0**power, to) for power in range(-30, 30) for to in (0, math.inf)]
    values += [*ties, *edges, 0.0, -0.0, 5e-324, 1e308, 7, True]
    assert repr(rounded_rows([values])) == repr([[float(f"{value:.5g}") for value in values]])
    assert rounded_rows([[None, math.nan], [math.inf, 1.5]]) == [[None, None], [None, 1.5]]
    assert rounded_rows([(), ()]) == [[], []]
