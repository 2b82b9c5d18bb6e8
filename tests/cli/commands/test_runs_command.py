import threading
from contextlib import closing

import pytest

import fedjoule
from fedjoule_orchestrator._ledger import pruning
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.rows import AppRow, EventRow, ExchangeRow
from fedjoule_orchestrator._ledger.writer import Ledger
from support.commands import call, call_json
from support.ledgers import AWKWARD_IDS, AWKWARD_NAME, MadeUpRun


def add_run(state, id, age_days, outcome="completed", **size):
    MadeUpRun(id, age_days=age_days, **size).write(state, state=outcome)
    with closing(Ledger(state)) as ledger:
        ledger.commit(EventRow(id, 1, 0, "warning", ""), ExchangeRow(id, 1, 0, "", "", 0, ""))
    (state / "journal" / id).mkdir(parents=True)
    (state / "journal" / id / "1.replies").write_bytes(bytes(1000))


def remains(state):
    """The runs that are there, which every table and the journal must agree on."""
    with read_ledger(state) as ledger:
        of_runs = "type = 'table' AND name NOT IN ('standby', 'apps')"
        tables = ledger.query(f"SELECT name FROM sqlite_master WHERE {of_runs}").fetchall()
        found = [{id for (id,) in ledger.query(f"SELECT run_id FROM {t}")} for (t,) in tables]
    journals = {folder.name for folder in (state / "journal").iterdir()}
    assert all(ids == journals for ids in found), (found, journals)
    return journals


@pytest.fixture
def state(tmp_path):
    add_run(tmp_path, "stuck", 90, "running")
    add_run(tmp_path, "old", 60, "failed")
    add_run(tmp_path, "middle", 20)
    add_run(tmp_path, "new", 1)
    return tmp_path


def test_who_sent_which_app_is_shown_and_outlasts_its_run(state):
    with closing(Ledger(state)) as ledger:
        ledger.commit(
            AppRow("new", "a" * 64, "alice", "tiny", "1.0", 5000, 0.0),
            AppRow("old", "b" * 64, "bob", "tiny", "1.0", 5000, 0.0),
            AppRow("refused", "c" * 64, None, "[/red]", "1.0", 5000, 0.0),
        )
    call("runs", state, "--prune", "--keep", "1")
    listed = call_json("runs", state)
    senders = [(app["operator"], app["digest"]) for app in listed["runs"][-1]["sent_apps"]]
    assert senders == [("alice", "a" * 64)]
    assert [app["operator"] for app in listed["sent_apps_without_run"]] == ["bob", None]
    shown = " ".join(call("runs", state).stdout.split())
    assert f"{'a' * 12} by alice" in shown and f"{'b' * 64} (5,000 bytes), sent by bob" in shown
    assert "refused [/red] 1.0" in shown
    assert f"{'a' * 64}(5,000bytes),sentbyalice" in "".join(
        call("runs", state, "new").stdout.split()
    )


def test_a_run_is_listed_with_what_it_takes_to_repeat_it(tmp_path):
    run = MadeUpRun("run", AWKWARD_IDS, name=AWKWARD_NAME).write(tmp_path, dead=AWKWARD_IDS[:1])
    (listed,) = call_json("runs", tmp_path, "--price", "3.6e6")["runs"]
    assert (listed["state"], listed["met_deadline"], listed["seed"]) == (
        "completed",
        True,
        2**63 + 1,
    )
    assert listed["app"]["fingerprint"] == "0123456789abcdef"
    assert listed["versions"]["flwr"] == "1.42.0"
    assert listed["run_config"] == {"lr": 0.5, "epochs": 2}
    assert listed["cost"] == pytest.approx(sum(run.joules.values()))
    assert [device["id"] for device in listed["scenario"]["devices"]] == list(AWKWARD_IDS)
    for which in ([], [AWKWARD_NAME]):
        text = call("runs", tmp_path, *which, "--carbon", "400").stdout
        facts = (AWKWARD_NAME, "(emulated, has gaps)", "0123456789abcdef", str(2**63 + 1), "CO2")
        assert all(fact in text for fact in facts), text


def test_the_written_scenario_gives_the_same_plan(tmp_path):
    run = MadeUpRun("run", AWKWARD_IDS).write(tmp_path)
    call("runs", tmp_path, "run", "--scenario", tmp_path / "again.toml")
    again = fedjoule.plan(fedjoule.load_scenario(tmp_path / "again.toml"))
    assert again.energy_joules == pytest.approx(run.plan.energy_joules, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "left"),
    [
        (["--keep", "2"], {"middle", "new"}),
        (["--keep", "0"], set()),
        (["--keep", "5"], {"old", "middle", "new"}),
        (["--older-than", "30 d"], {"middle", "new"}),
        (["--older-than", "1 h", "--keep", "1"], {"new"}),
        (["--older-than", "30 d", "--keep", "1"], {"middle", "new"}),
    ],
)
def test_pruning_does_what_its_dry_run_said_and_spares_the_run_in_progress(state, options, left):
    everything = remains(state)
    foreseen = call_json("runs", state, "--prune", *options, "--dry-run")
    assert remains(state) == everything
    assert call_json("runs", state, "--prune", *options) == foreseen | {"dry_run": False}
    assert remains(state) == left | {"stuck"}
    assert {run["run_id"] for run in foreseen["pruned"]} == everything - remains(state)
    assert all(run["journal_bytes"] == 1000 for run in foreseen["pruned"])


def test_pruning_spares_runs_that_are_about_to_go_on(state):
    add_run(state, "cut-off", 0, "interrupted")
    add_run(state, "beside", 0, "interrupted")
    with closing(Ledger(state)) as ledger, ledger.transaction():
        ledger.query("UPDATE runs SET started_at = started_at - 60 WHERE state = 'interrupted'")
    with pruning.claim_run(state, "old"):
        assert "old is being resumed" in call("runs", state, "--prune", "--keep", "0").stderr
    assert remains(state) == {"stuck", "old", "cut-off", "beside"}
    with closing(Ledger(state)) as ledger:
        as_chosen = ledger.run("old")
        ledger.commit(as_chosen._replace(state="running"))
        assert not pruning.remove_run(state, as_chosen)
    assert "old" in remains(state)


def test_a_pruning_that_was_cut_off_is_finished_by_the_next(state, monkeypatch):
    def fail(*_):
        raise OSError("cut off")

    with monkeypatch.context() as patch:
        patch.setattr(pruning.shutil, "rmtree", fail)
        call("runs", state, "--prune", "--keep", "2", status=1)
    assert len(call_json("runs", state)["runs"]) == 3
    call("runs", state, "--prune", "--keep", "9")
    assert remains(state) == {"stuck", "middle", "new"}


def test_a_live_ledger_loses_nothing_to_pruning(tmp_path):
    add_run(tmp_path, "old", 9, devices=30, rounds=100)
    live, done = MadeUpRun("live", rounds=10**6), 0
    pruner = threading.Thread(target=call, args=("runs", tmp_path, "--prune", "--keep", "0"))
    with closing(Ledger(tmp_path)) as ledger:
        ledger.commit(live.row)
        pruner.start()
        while pruner.is_alive():
            ledger.commit(*live.round(done := done + 1))
            pruner.join(0.005)
        assert ledger.query("SELECT count(*) FROM energy WHERE run_id = 'old'").fetchone() == (0,)
    (listed,) = call_json("runs", tmp_path)["runs"]
    assert listed["rounds_completed"] == done > 1
    assert listed["energy_joules"] == pytest.approx(sum(live.joules.values()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--prune"], "needs --keep"),
        (["--keep", "0"], "need --prune"),
        (["old", "--prune", "--keep", "0"], "takes no run"),
        (["--prune", "--older-than", "soon"], "--older-than"),
        (["--prune", "--older-than", "30"], "give a unit"),
        (["--prune", "--older-than", "6m"], "give a unit"),
        (["--prune", "--keep", "-1"], "--keep"),
        (["--scenario", "s.toml"], "needs a run"),
        (["old", "--scenario", "ledger.sqlite"], ".toml"),
        (["nope"], "there is no run"),
        (["olde"], "did you mean 'old'?"),
    ],
)
def test_bad_options_are_named_and_remove_nothing(state, monkeypatch, options, message):
    monkeypatch.chdir(state)
    assert message in call("runs", state, *options, status=2).stderr
    assert len(remains(state)) == 4


def test_an_argument_that_is_not_text_is_named(state):
    error = call_json("runs", state, "caf\udce9", status=2)
    assert error["message"] == "'caf\\udce9' is not valid UTF-8 text."
