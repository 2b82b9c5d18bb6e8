"""The rules of the queue and of the journal's shares, with no process."""

import asyncio
import json
import random

import pytest

from fedjoule import FedjouleError, InputError
from fedjoule_orchestrator._ledger.journal import Journal, Reply
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_orchestrator._runs.sharing import turns as turns_module
from fedjoule_orchestrator._runs.sharing.turns import Place, Turns


def enter(turns, run_id, devices):
    ticket = turns.next_ticket()
    place = Place(run_id=run_id, name="", policy="", devices=frozenset(devices), queued_at=ticket)
    return turns.enter(place)


async def settle():
    for _ in range(3):
        await asyncio.sleep(0)


@pytest.mark.parametrize("seed", range(10))
def test_a_run_goes_exactly_when_no_earlier_one_wants_its_devices(tmp_path, seed):
    draw = random.Random(seed)

    async def play():
        turns, wanted, waits = Turns(tmp_path, print), {}, {}
        for number in range(60):
            if wanted and draw.random() < 0.4:
                waits.pop(leaving := draw.choice(list(wanted))).cancel()
                del wanted[leaving]
                turns.leave(leaving)
            else:
                wanted[id := f"run-{number}"] = set(draw.sample("abcdefgh", draw.randint(1, 4)))
                waits[id] = asyncio.create_task(turns.wait(enter(turns, id, wanted[id]), len))
            await settle()
            spoken_for = set()
            for id, devices in wanted.items():
                assert waits[id].done() == devices.isdisjoint(spoken_for)
                spoken_for |= devices

    asyncio.run(play())


def test_after_a_restart_places_are_kept_until_their_callers_fail_to_come(tmp_path, monkeypatch):
    monkeypatch.setattr(turns_module, "RETURN_SECONDS", 0.01)

    async def play():
        before = Turns(tmp_path, print)
        await before.take(enter(before, "first", "ab"))
        enter(before, "dead", "b").grace_seconds = 0.05
        for id in ("done", "last"):
            enter(before, id, "b")
        before.close()
        before.leave("first")

        after = Turns(tmp_path, (left := []).append)
        after.restore([], is_over=lambda id: id == "done")
        assert [place.run_id for place in after.in_order()] == ["first", "dead", "last"]
        last = asyncio.create_task(after.wait(enter(after, "last", "b"), len))
        await settle()
        assert not last.done()
        # A run that will not queue goes before an absent one, and never before one that waits.
        with pytest.raises(FedjouleError, match="run last is waiting for device 'b'"):
            await after.take(enter(after, "rude", "b"))
        after.leave("rude")
        await after.take(enter(after, "plain", "a"))
        await last
        assert sorted(left) == ["dead", "first", "rude"]

    asyncio.run(play())


def test_a_queue_file_of_version_1_opens(tmp_path):
    (tmp_path / "queue.json").write_text(
        '{"version": 1, "places": [{"run_id": "r", "name": "nightly", "policy": "balanced", '
        '"queued_at": 5.0, "has_turn": false, "grace_seconds": 30.0, "devices": ["a"]}]}'
    )

    async def restored():
        (turns := Turns(tmp_path, print)).restore([], is_over=lambda _: False)
        return turns.shown()

    (place,) = asyncio.run(restored())
    assert (str(place), place.policy, place.devices) == ("r ('nightly')", "balanced", {"a"})


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1, "places": [{"run_id": 1}]}', "\0" * 9])
def test_a_damaged_queue_file_is_only_a_warning(tmp_path, caplog, text):
    (tmp_path / "queue.json").write_text(text)
    (turns := Turns(tmp_path, print)).restore([], bool)
    assert not turns.places and "queue.json is not used" in caplog.text


def test_a_queue_file_of_a_later_release_is_refused_and_kept(tmp_path):
    (path := tmp_path / "queue.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(InputError, match="has version 2, newer than"):
        Turns(tmp_path, print).restore([], bool)
    assert path.exists()


def test_a_run_that_fills_the_journal_loses_its_own_part_and_no_live_runs(tmp_path):
    journal, sequences = Journal(tmp_path, 1000), dict.fromkeys(("old", "small", "large"), 0)
    journal.live_runs = lambda: {"small": True, "large": True}

    def write(run_id, size_bytes):
        sequences[run_id] += 1
        journal.write(run_id, sequences[run_id], [Reply(1, bytes(size_bytes))])
        return [id for id in sequences if journal.is_whole(id)]

    write("old", 100)
    write("small", 100)
    assert write("large", 850) == ["small", "large"]
    assert write("small", 100) == ["small", "large"]
    assert write("large", 10) == ["small"]
    assert write("small", 700) == ["small"]


def test_a_new_run_leaves_the_uploads_of_live_runs_alone(tmp_path):
    spools = {id: ReplySpool(tmp_path, id) for id in ("old", "live", "new")}
    for spool in spools.values():
        spool.replace(1, bytes(1_000_000))
    spools["new"].discard_others(lambda: {"live"})
    assert {path.name for path in (tmp_path / "incoming").iterdir()} == {"live", "new"}
