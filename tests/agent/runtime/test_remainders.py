import os

import numpy as np

from fedjoule_agent._runtime.remainders import StoredRemainders


def remainder(value):
    return {"arrays/../w (3,) C": np.full(3, value, np.float32)}


def value_before(store, sequence):
    return [values[0] for values in store.before(sequence).values()]


def test_a_restarted_agent_finds_the_remainder_for_a_repeated_task_and_for_the_next(tmp_path):
    for sequence in (1, 3, 5):
        StoredRemainders(tmp_path, "pi", "run").keep(sequence, remainder(sequence))
    store = StoredRemainders(tmp_path, "pi", "run")
    assert (value_before(store, 5), value_before(store, 7)) == ([3], [5])
    assert list(store.before(7)) == list(remainder(0))
    assert [path.stat().st_mode & 0o077 for path in tmp_path.glob("*/*")] == [0, 0]
    assert not StoredRemainders(tmp_path, "pi", "other run").before(7)


def test_a_damaged_file_costs_only_the_remainder(tmp_path, caplog):
    store = StoredRemainders(tmp_path, "pi", "run")
    store.keep(1, remainder(1))
    [path] = tmp_path.glob("*/*")
    whole = path.read_bytes()
    for damaged in (b"", whole[:-30], bytes(len(whole))):
        path.write_bytes(damaged)
        assert store.before(2) == {}
    assert caplog.text.count("starts afresh") == 3


def test_memory_serves_where_nothing_can_be_written(tmp_path, caplog):
    (tmp_path / "file").touch()
    store = StoredRemainders(tmp_path / "file", "pi", "run")
    for sequence in (1, 2):
        store.keep(sequence, remainder(sequence))
    assert (value_before(store, 2), value_before(store, 3)) == ([1], [2])
    assert caplog.text.count("cannot write in") == 1


def test_only_the_latest_few_abandoned_runs_are_kept(tmp_path):
    stores = [StoredRemainders(tmp_path, "pi", f"run {number}") for number in range(6)]
    for store in stores:
        store.keep(1, remainder(1))
        for folder in tmp_path.iterdir():
            os.utime(folder, (0, folder.stat().st_mtime - 7200))
    assert [bool(store.before(2)) for store in stores] == [False] * 3 + [True] * 3
