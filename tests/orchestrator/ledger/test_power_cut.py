"""A power cut loses what was not yet synced: any tail of the ledger's log, any of the journal."""

import os
import random
import re
import shutil
from contextlib import closing
from types import SimpleNamespace

import pytest

from fedjoule_orchestrator._ledger import syncing, writer
from fedjoule_orchestrator._ledger.journal import Journal, Reply
from fedjoule_orchestrator._ledger.power_cut import reconcile
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow, ExchangeRow, RoundRow
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._runs.journal_forecast import outgrowth_warning
from support.cluster import wait_for
from support.ledgers import MadeUpRun, play_with_journal

EXCHANGES = 10
LOSSES = (
    lambda path: path.unlink(),
    lambda path: path.write_bytes(b""),
    lambda path: path.write_bytes(path.read_bytes()[:512]),
    lambda path: path.write_bytes(bytes(path.stat().st_size)),
)


@pytest.fixture
def state(tmp_path, monkeypatch):
    """The files of a live orchestrator that has made no checkpoint yet."""
    monkeypatch.setattr(writer, "_CHECKPOINT_SECONDS", 1000)
    with closing(Ledger(live := tmp_path / "live")) as ledger:
        play_with_journal(ledger, Journal(live, None), MadeUpRun("run"), EXCHANGES // 2)
        return shutil.copytree(live, tmp_path / "state", ignore=shutil.ignore_patterns("spare"))


def restart(state):
    """The exchanges that are left, each of which can be replayed, and the rows of energy."""
    with closing(Ledger(state)) as ledger:
        before = len(list(ledger.select(ExchangeRow, "1"))), list(ledger.rows(EnergyRow, "run"))
        reconcile(ledger, journal := Journal(state, None))
        exchanges = list(ledger.select(ExchangeRow, "1 ORDER BY sequence"))
        rounds = list(range(1, (len(exchanges) + 1) // 2 + 1))
        assert [row.round for row in ledger.rows(RoundRow, "run")] == rounds
        assert sorted({row.round for row in ledger.rows(DeviceRoundRow, "run")}) == rounds
        assert list(ledger.rows(EnergyRow, "run")) == before[1]
        return before[0], exchanges, journal


def test_whatever_tails_are_lost_the_rest_can_be_replayed(state, tmp_path):
    for seed in range(25):
        draw, cut = random.Random(seed), shutil.copytree(state, tmp_path / str(seed))
        log, folder = cut / "ledger.sqlite-wal", cut / "journal" / "run"
        size = log.stat().st_size
        log.write_bytes(log.read_bytes()[: draw.choice([size, draw.randrange(size // 3, size)])])
        synced = draw.randrange(EXCHANGES + 1)
        syncing.set_mark(folder, synced)
        lost = [each for each in range(synced + 1, EXCHANGES + 1) if draw.random() < 0.3]
        for sequence in lost:
            draw.choice(LOSSES)(folder / f"{sequence}.replies")

        recorded, exchanges, journal = restart(cut)
        assert len(exchanges) == min([recorded, *(sequence - 1 for sequence in lost)])
        assert all(journal.read(row) for row in exchanges)
        assert len(list(folder.glob("*.replies"))) == len(exchanges) >= journal.synced("run")


def test_a_tail_that_the_disk_claimed_to_have_is_checked_too(state):
    syncing.set_mark(folder := state / "journal" / "run", EXCHANGES)
    for sequence in (9, 10):
        LOSSES[3](folder / f"{sequence}.replies")
    assert len(restart(state)[1]) == 8


def test_a_journal_that_was_given_up_on_purpose_costs_the_ledger_nothing(state):
    Journal(state, None).discard("run")
    assert len(restart(state)[1]) == EXCHANGES


def test_files_are_synced_in_order_before_the_mark_says_so(state, monkeypatch):
    monkeypatch.setattr(syncing, "_OLD_SECONDS", 0)
    folder, seen = state / "journal" / "run", []
    monkeypatch.setattr(
        syncing, "sync_path", lambda path: seen.append((path, syncing.read_mark(folder)))
    )
    journal = restart(state)[2]
    wait_for(lambda: journal.synced("run") == EXCHANGES, what="the journal to be synced")
    paths = [(folder / f"{before + 1}.replies", folder) for before in range(EXCHANGES)]
    expected = [(path, before) for before, pair in enumerate(paths) for path in pair]
    assert [each for each in seen if each[0].is_relative_to(folder)] == expected


def test_only_large_replies_leave_the_page_cache_and_only_once_they_are_on_the_disk(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(syncing, "_DELAY_SECONDS", 1000)
    journal, dropped = Journal(tmp_path, None), []

    def advise(descriptor, *_):
        dropped.append((os.fstat(descriptor).st_size, journal.synced("run")))

    monkeypatch.setattr(os, "posix_fadvise", advise)
    (folder := tmp_path / "journal" / "run").mkdir(parents=True)
    syncing.set_mark(folder, 0)
    for sequence, size_bytes in enumerate([1000, 2**24], 1):
        journal.write("run", sequence, [Reply(1, bytes(size_bytes))])
        journal.note_committed("run", sequence, size_bytes)
    assert wait_for(lambda: dropped, what="the journal to be synced") == [(2**24, 2)]


@pytest.mark.parametrize(
    ("free_bytes", "cap_bytes", "words"),
    [
        (100e9, None, None),
        (30e9, None, "outgrow the journal in round 16 of 20, at 1 GB"),
        (100e9, 2 * 2**30, "in round 3 of 20, .* --journal-size of 22 GB, .* has 2.15 GB"),
        (1.5e9, None, "fill the orchestrator's disk in round 2 of 20"),
    ],
)
def test_the_cap_follows_the_disk(tmp_path, monkeypatch, free_bytes, cap_bytes, words):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=int(free_bytes)))
    warning = outgrowth_warning(Journal(tmp_path, cap_bytes), "run", 10 * 100 * 10**6, 0, 20)
    assert re.search(words, warning) if words else warning is None
