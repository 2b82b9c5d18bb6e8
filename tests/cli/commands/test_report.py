import csv
import json
import shutil

import pytest

import fedjoule
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._page import report
from support.commands import call, call_json, write_policy
from support.ledgers import AWKWARD_IDS, AWKWARD_NAME, MadeUpRun

ONE_POLICY = ("--policy", "joint-tdma")


def read_table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_json_has_totals_charges_and_each_policy_for_the_rounds_done(tmp_path):
    run = MadeUpRun("run", rounds=8).write(tmp_path, done=2, state="interrupted")
    options = ("--price", "0.36", "--carbon", "360", "--out", tmp_path / "r.json")
    data = call_json("report", tmp_path, *options)
    assert data == json.loads((tmp_path / "r.json").read_text()) and data["version"] == 1
    (shown,), joules = data["runs"], sum(run.joules.values())
    assert shown["energy_joules"] == pytest.approx(joules)
    assert (shown["cost"], shown["co2_grams"]) == pytest.approx((joules * 1e-7, joules * 1e-4))
    assert (shown["energy_source"], shown["has_gaps"]) == ("emulated", False)
    assert (shown["rounds_completed"], shown["met_deadline"]) == (2, None)
    assert {row["energy_source"] for row in shown["policies"]} == {"modelled"}
    modelled = {row["policy"]: row["energy_joules"] for row in shown["policies"]}
    whole = {row["policy"]: row["energy_joules"] for row in fedjoule.compare(run.scenario)}
    assert modelled == pytest.approx({name: j and j / 4 for name, j in whole.items()})


def test_every_table_adds_up_and_keeps_text_as_text(tmp_path):
    run = MadeUpRun("run", AWKWARD_IDS, name=AWKWARD_NAME).write(tmp_path, silent=AWKWARD_IDS[2:])
    outputs = ("--csv", tmp_path / "csv", "--out", tmp_path / "one.csv")
    printed = call("report", tmp_path, *outputs, *ONE_POLICY)
    assert AWKWARD_NAME in printed.stdout and "has gaps" in printed.stderr
    for table in ("runs", "devices", "rounds", "parts"):
        rows = read_table(tmp_path / "csv" / f"{table}.csv")
        total = sum(float(row["energy_joules"] or 0) for row in rows)
        assert total == pytest.approx(sum(run.joules.values()))
        assert {row["name"] for row in rows} == {f"'{AWKWARD_NAME}"}
        assert all(row["energy_source"] == "emulated" for row in rows if row["energy_joules"])
    devices = read_table(tmp_path / "one.csv")
    assert [row["id"] for row in devices] == ["'=1+1", *AWKWARD_IDS[1:]]
    assert (devices[2]["energy_joules"], devices[2]["gap"]) == ("", "no reading")


def test_runs_are_chosen_by_id_name_or_count(tmp_path):
    for number in range(6):
        MadeUpRun(f"r{number}", rounds=1, name=f"n{number % 2}").write(tmp_path)

    def chosen(*options):
        runs = call_json("report", tmp_path, *ONE_POLICY, *options)["runs"]
        return [run["run_id"] for run in runs]

    assert chosen() == ["r5", "r4", "r3", "r2", "r1"]
    assert chosen("--last", "1") == ["r5"]
    assert chosen("--run", "r0", "--run", "n0", "--run", "r4") == ["r0", "r4"]


def test_a_policy_that_fails_is_a_row(tmp_path):
    MadeUpRun("run").write(tmp_path)
    policy = write_policy(tmp_path, ["print('noise')", "raise RuntimeError('broken')"])
    own, mine = call_json("report", tmp_path, "--policy", policy)["runs"][0]["policies"]
    assert (own["policy"], own["status"]) == ("joint-tdma", "ok")
    assert mine["status"] == "failed" and "broken" in mine["message"]


def test_a_policy_file_that_a_ledger_names_is_not_run(tmp_path):
    run, mark = MadeUpRun("run"), tmp_path / "ran"
    run.row = run.row._replace(policy=write_policy(tmp_path, [f"open({str(mark)!r}, 'w')"]))
    run.write(tmp_path, done=0)
    call_json("report", tmp_path)
    assert not mark.exists()


def test_a_report_stops_growing_with_the_rounds(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_MOST_TIMELINE_ROWS", 1000)
    sizes = []
    for rounds in (250, 750):
        state = tmp_path / str(rounds)
        MadeUpRun("run", 8, rounds).write(state)
        call("report", state, "--out", state / "r.html", *ONE_POLICY)
        sizes.append((state / "r.html").stat().st_size)
    assert abs(sizes[1] - sizes[0]) < 10_000


def test_the_default_is_a_page_even_of_an_empty_demo_folder(tmp_path, monkeypatch):
    Ledger(tmp_path / "demo" / "state").close()
    monkeypatch.chdir(tmp_path)
    assert "no runs yet" in call("report", "demo").stderr
    assert (tmp_path / "report.html").read_text().startswith("<!doctype html>")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--run", "nope"], "there is no run 'nope'"),
        (["--run", "run", "--last", "2"], "not both"),
        (["--out", "ledger.sqlite"], "must end in .html"),
        (["--out", "ledger.sqlite/r.html"], "cannot be written"),
        (["--csv", "ledger.sqlite"], "cannot be written"),
        (["--policy", "jiont-tdma"], "joint-tdma"),
        (["--price", "nan"], "--price"),
        (["--carbon", "-1"], "--carbon"),
        (["--currency", "EUR"], "needs --price"),
    ],
)
def test_bad_options_are_named_and_harm_nothing(tmp_path, monkeypatch, options, message):
    MadeUpRun("run").write(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert message in call("report", ".", *ONE_POLICY, *options, status=2).stderr
    assert len(call_json("runs", ".")["runs"]) == 1


@pytest.mark.parametrize("command", ["report", "runs"])
def test_a_missing_foreign_or_damaged_ledger_is_named(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    assert "has no ledger.sqlite" in call(command, "nowhere", status=2).stderr
    (tmp_path / "ledger.sqlite").write_text("not a database " * 100)
    assert "ledger.sqlite" in call(command, ".", status=2).stderr
    MadeUpRun("run", rounds=100).write(tmp_path / "good")
    shutil.copy(tmp_path / "good" / "ledger.sqlite", tmp_path)
    with (tmp_path / "ledger.sqlite").open("r+b") as file:
        file.seek(60_000)
        file.write(b"\xff" * 60_000)
    assert "ledger.sqlite" in call(command, ".", status=2).stderr
