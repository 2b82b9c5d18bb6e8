"""A large fleet's energy is written as it comes, so that its round's commit stays short."""

import sqlite3
from contextlib import closing

import pytest

from fedjoule_orchestrator._ledger.rows import EnergyRow
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError


def report(ledger, numbers):
    for number in numbers:
        figures = "compute", 1.0, 5.0, None, False, "measured", "board", 1.0, 0.0
        ledger.add([EnergyRow("run", 1, "a", "boot", number, *figures)])


def stored(ledger):
    return len(list(ledger.rows(EnergyRow, "run")))


def test_many_rows_are_not_held_for_the_round(tmp_path):
    with closing(Ledger(tmp_path)) as ledger:
        report(ledger, range(100))
        assert stored(ledger) == 0
        report(ledger, range(100, 4100))
        assert stored(ledger) == 4000
        ledger.commit()
        assert stored(ledger) == 4100


def test_on_a_full_disk_they_stay_held_and_the_next_commit_says_so(tmp_path, monkeypatch):
    def refuse(row):
        tries.append(row)
        raise sqlite3.OperationalError("database or disk is full")

    with closing(Ledger(tmp_path)) as ledger:
        with monkeypatch.context() as patch:
            tries = []
            patch.setattr(ledger, "write", refuse)
            report(ledger, range(1000))
            assert len(tries) == 2
            with pytest.raises(StorageError, match="disk is full"):
                ledger.commit()
        assert ledger.catch_up() and stored(ledger) == 1000
