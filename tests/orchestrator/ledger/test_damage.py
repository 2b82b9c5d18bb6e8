"""A ledger opens with every row as it was written, or is refused and can be repaired."""

import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from fedjoule_orchestrator._ledger import damage, pruning, read_ledger, writer
from fedjoule_orchestrator._ledger.damage import DamagedLedgerError
from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.repair import repair_ledger
from fedjoule_orchestrator._ledger.rows import (
    TABLES,
    EnergyRow,
    EvaluationRow,
    EventRow,
    ExchangeRow,
    RoundRow,
    RunRow,
)
from fedjoule_orchestrator._ledger.writer import Ledger
from support.commands import call, call_json
from support.ledgers import MadeUpRun, play_with_journal

PAGE = 4096


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A run whose scenario fills several pages, one that was pruned, and one that was cut off."""
    state = tmp_path_factory.mktemp("sound")
    MadeUpRun("done", devices=60, rounds=1).write(state)
    pruned = MadeUpRun("pruned", devices=20).write(state)
    with closing(Ledger(state)) as ledger:
        play_with_journal(ledger, Journal(state, None), MadeUpRun("cut", rounds=9), 6)
    assert pruning.remove_run(state, pruned.row)
    return state


@pytest.fixture
def state(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "state")


def rows_of(state):
    with read_ledger(state, check="quick") as ledger:
        rows = {(kind, row) for kind in TABLES for row in ledger.select(kind, "1")}
    return {(kind, row) for kind, row in rows if kind is not EventRow}


def harm(state, change):
    data = bytearray((path := state / "ledger.sqlite").read_bytes())
    change(data)
    path.write_bytes(data)


def overwrite(data, at, new):
    data[at : at + len(new)] = new[: len(data) - at]


def random_damage(draw):
    def change(data):
        at = draw.randrange(100, len(data))
        page = at - at % PAGE
        match draw.randrange(6):
            case 0:
                del data[at:]
            case 1:
                overwrite(data, max(page, PAGE), bytes(PAGE))
            case 2:
                overwrite(data, at - at % 512, bytes(512))
            case 3:
                overwrite(data, at, draw.randbytes(draw.choice([4, 100, 5000])))
            case 4:
                overwrite(
                    data, max(page, PAGE), data[draw.randrange(len(data) // PAGE) * PAGE :][:PAGE]
                )
            case 5:
                data[at] ^= 1 << draw.randrange(8)

    return change


def test_any_damage_is_harmless_or_is_refused_and_repaired_to_true_rows(sound, tmp_path):
    whole, refused = rows_of(sound), 0
    for seed in range(SEEDS := 40):
        state = shutil.copytree(sound, tmp_path / "state", ignore=shutil.ignore_patterns("spare"))
        harm(state, random_damage(random.Random(seed)))
        try:
            assert rows_of(state) == whole, seed
        except DamagedLedgerError:
            refused += 1
            assert [run.run_id for run in repair_ledger(state).runs if run.can_resume] == ["cut"]
            # Its entry may come from the journal, with the clock of its last round.
            added = [(kind, row.run_id) for kind, row in rows_of(state) - whole]
            assert added in ([], [(RunRow, "cut")]), seed
            assert_can_be_replayed(state)
        shutil.rmtree(state)
    assert refused > SEEDS // 2


def assert_can_be_replayed(state):
    with read_ledger(state) as ledger:
        exchanges = list(ledger.select(ExchangeRow, "run_id = 'cut' ORDER BY sequence"))
        rounds = [row.round for row in ledger.rows(RoundRow, "cut")]
    assert [row.sequence for row in exchanges] == list(range(1, len(exchanges) + 1))
    assert rounds == list(range(1, (len(exchanges) + 1) // 2 + 1))
    assert all(map(Journal(state, None).has, exchanges))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: overwrite(data, 0, bytes(32)),
        lambda data: overwrite(data, 68, b"else"),
        lambda data: overwrite(data, 60, bytes(4)),
        lambda data: overwrite(data, 100, bytes(PAGE - 100)),
        lambda data: overwrite(data, data.index(b"planning_seconds"), b"x"),
        lambda data: data.extend(b"more"),
    ],
    ids=["header", "application", "version", "schema", "column", "length"],
)
def test_damage_beside_the_rows_costs_none(state, change):
    whole = rows_of(state)
    harm(state, change)
    with pytest.raises(DamagedLedgerError, match="fedjoule repair"):
        Ledger(state)
    damaged = (state / "ledger.sqlite").read_bytes()
    repair = repair_ledger(state)
    assert rows_of(state) == whole and [run.run_id for run in repair.runs] == ["done", "cut"]
    assert (repair.damaged_dir / "ledger.sqlite").read_bytes() == damaged


def alter_a_reading(state):
    with read_ledger(state) as ledger:
        joules = np.array(next(ledger.rows(EnergyRow, "done")).joules, ">f8").tobytes()
    harm(state, lambda data: data.__setitem__(slice(None), data.replace(joules, b"A" + joules[1:])))


def test_one_altered_reading_is_refused_by_each_command_and_costs_only_itself(state, tmp_path):
    whole = rows_of(state)
    assert "not damaged" in call("repair", state).stdout
    alter_a_reading(state)
    for command in (["runs"], ["runs", "--prune", "--keep", 0], ["report", "--json"]):
        assert "'energy' has been altered" in call(*command, state, status=2).stderr
    assert call_json("repair", state, "--dry-run", status=1)["damaged_dir"] is None
    assert "cut  running, 6 rounds kept; it can be resumed" in call("repair", state).stdout
    assert len(whole - rows_of(state)) == 1
    assert "has been repaired" in call("report", state, "--json").stdout


def test_a_large_ledger_is_checked_in_full_only_by_repair(state, monkeypatch):
    monkeypatch.setattr(damage, "THOROUGH_BYTES", 0)
    alter_a_reading(state)
    Ledger(state).close()
    assert "altered" in repair_ledger(state).damage


def test_an_emptied_ledger_is_not_taken_for_a_new_one(state):
    harm(state, bytearray.clear)
    with pytest.raises(DamagedLedgerError, match="it is empty"):
        Ledger(state)
    assert [(run.run_id, run.rounds_kept) for run in repair_ledger(state).runs] == [("cut", 0)]
    Ledger(state).close()


def test_a_repair_takes_in_the_log_of_an_orchestrator_that_crashed(state, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_CHECKPOINT_SECONDS", 1000)
    with closing(Ledger(state)) as ledger:
        ledger.commit(*MadeUpRun("logged").round(1))
        whole, crashed = rows_of(state), shutil.copytree(state, tmp_path / "crashed")
    harm(crashed, lambda data: overwrite(data, 0, bytes(32)))
    repair_ledger(crashed)
    assert rows_of(crashed) == whole


def test_an_edit_in_sql_is_no_damage_unless_it_leaves_a_gap(state):
    with closing(sqlite3.connect(state / "ledger.sqlite")) as database:
        database.executescript("UPDATE runs SET name = 'mine'; UPDATE energy SET joules = 1;")
        assert repair_ledger(state) is None
        database.executescript("DELETE FROM parts WHERE run_id = 'cut' AND round = 4")
    assert repair_ledger(state).runs[-1].rounds_kept == 3
    assert_can_be_replayed(state)


@pytest.mark.parametrize(
    "change", ["phase = CAST(phase AS BLOB)", "unresolved = x''", "seconds = 'long'"]
)
def test_a_value_whose_type_alone_was_altered_is_damage(state, change):
    with closing(sqlite3.connect(state / "ledger.sqlite")) as database, database:
        database.execute("DROP TRIGGER energy_edited")
        database.execute(f"UPDATE energy SET {change} WHERE run_id = 'done'")
    with pytest.raises(DamagedLedgerError, match="table 'energy' has been altered"):
        rows_of(state)


def test_values_that_sqlite_changes_keep_their_checksum(state):
    with closing(Ledger(state)) as ledger:
        for accuracy, loss in [(-0.0, -np.nan), (np.float32(0.1), None), (None, np.inf)] * 2:
            ledger.commit(*[EvaluationRow("cut", np.int64(99), accuracy, loss)] * 2)
        kept = ledger.query("SELECT accuracy, loss, checksum > 0 FROM evaluations WHERE round = 99")
        assert kept.fetchall() == [(np.float32(0.1), np.inf, 1)]
    assert repair_ledger(state) is None


def test_a_ledger_of_version_1_is_repaired_too(tmp_path):
    stored = Path(__file__).parents[2] / "project" / "stored" / "1" / "state"
    whole = rows_of(state := shutil.copytree(stored, tmp_path / "state"))
    harm(state, lambda data: overwrite(data, 0, bytes(PAGE)))
    assert [run.can_resume for run in repair_ledger(state).runs] == [False, True]
    assert rows_of(state) == whole
