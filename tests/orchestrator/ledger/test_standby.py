"""Standby energy enters the ledger once, whatever restarts, and stays small there."""

import asyncio
import math
import random
import time
from contextlib import closing

import pytest

from fedjoule_agent._metering.phase_meter import StandbyTally
from fedjoule_agent._metering.standby_log import StandbyFile, StandbyLog
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger import Tariff, read_ledger
from fedjoule_orchestrator._ledger.repair import repair_ledger
from fedjoule_orchestrator._ledger.rows import StandbyRow
from fedjoule_orchestrator._ledger.usage import period_usage
from fedjoule_orchestrator._ledger.usage.standby import StandbyBook, slot_of
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto.v1 import agent_pb2 as pb

HOUR, DAY = 3600, 86400
SOUND = {"id": {"boot_id": "b", "number": 1}, "source": "measured", "seconds": 2, "joules": 5}


def standby_of(ledger, since=None, until=None):
    return period_usage(ledger, since, until, Tariff())["standby"]["energy_joules"]


def admitted(ledger):
    registry = Registry(Settings(state_dir=ledger.state_dir, listen=None, metrics=None), ledger)
    return registry, asyncio.run(registry.admit(pb.Register(device_id="pi", boot_id="b"), 0))


class Pair:
    """An agent's log and an orchestrator's registry, with a wire that loses what it holds."""

    def __init__(self, ledger, draw):
        self.ledger, self.draw = ledger, draw
        self.metered_joules, self.boots, self.wire, self.log = 0.0, 0, [], None
        self.registry, self.connection = admitted(ledger)
        self.restart_agent()

    def take(self):
        self.metered_joules += (joules := self.draw.uniform(1, 9))
        return StandbyTally(250.0, 250.0, joules)

    def restart_agent(self):
        if self.log:
            self.log.save()
        self.boots, self.wire = self.boots + 1, []
        file = StandbyFile(self.ledger.state_dir, "pi", "lab:9400")
        self.log = StandbyLog(self.take, "measured", f"boot-{self.boots}", file)

    def crash_orchestrator(self):
        self.cut()
        self.registry, self.connection = admitted(self.ledger)

    def cut(self):
        self.wire = []
        self.log.disconnect()

    def connect(self):
        self.cut()
        self.connection.received_standby = None
        self.log.connect(self.wire.append, is_wanted=True)

    def report(self):
        self.log.report()

    def save(self):
        self.log.save()

    def deliver(self):
        if self.wire:
            self.registry.receive(self.connection, pb.FromAgent(standby=self.wire.pop(0)))

    def commit(self):
        assert self.registry.standby.commit()

    def confirm(self):
        self.commit()
        self.log.confirm(self.connection.received_standby or pb.StandbyId())


@pytest.mark.parametrize("seed", range(8))
def test_no_joule_is_lost_or_doubled_whatever_restarts(tmp_path, seed):
    with closing(Ledger(tmp_path)) as ledger:
        pair = Pair(ledger, draw := random.Random(seed))
        faults = [pair.restart_agent, pair.crash_orchestrator, pair.cut, pair.save]
        steps = [pair.connect, pair.report, pair.report, *[pair.deliver] * 4, pair.commit]
        for step in draw.choices([*faults, *steps * 2, pair.confirm], k=200):
            step()
        pair.connect()
        while pair.wire:
            pair.deliver()
        pair.confirm()
        assert standby_of(ledger) == pytest.approx(pair.metered_joules, rel=1e-12)
    pair.connect()
    assert not pair.wire and not list(tmp_path.glob("*.json"))


@pytest.mark.parametrize(
    "text", ["", "[]", '{"version": 2}', '{"version": 1, "orchestrator": "lab", "saved_at": ""}']
)
def test_a_damaged_or_newer_file_is_named_and_the_agent_goes_on(tmp_path, caplog, text):
    (file := StandbyFile(tmp_path, "pi", "lab")).load()
    log = StandbyLog(lambda: StandbyTally(2, 2, 5), "measured", "boot", file)
    log.report(), log.save()
    assert len(file.load()) == 1 and StandbyFile(tmp_path, "pi", "another lab").load() == []
    (path,) = tmp_path.iterdir()
    path.write_text(text)
    assert file.load() == [] and str(path) in caplog.text


@pytest.mark.parametrize(
    "change",
    [
        {"source": "guessed"},
        {"id": {"boot_id": "b" * 65, "number": 1}},
        {"id": {"boot_id": "b", "number": 2**63}},
        {"seconds": 0},
        {"seconds": math.inf},
        {"read_seconds": 3},
        {"age_seconds": -1},
        {"age_seconds": math.nan},
        {"joules": -1},
        {"joules": 1e9},
    ],
    ids=str,
)
def test_a_report_that_cannot_be_true_is_dropped(tmp_path, change):
    with closing(Ledger(tmp_path)) as ledger:
        registry, connection = admitted(ledger)
        for report in (SOUND | change, SOUND):
            registry.receive(connection, pb.FromAgent(standby=report))
        registry.standby.commit()
        assert (standby_of(ledger), registry.dropped["energy"]) == (5, 1)


def test_a_report_that_waited_out_an_outage_counts_when_it_was_metered(tmp_path):
    with closing(Ledger(tmp_path)) as ledger:
        registry, connection = admitted(ledger)
        registry.receive(connection, pb.FromAgent(standby=SOUND | {"age_seconds": 3 * DAY}))
        registry.standby.commit()
        then = time.time() - 3 * DAY
        assert standby_of(ledger, then - HOUR, then + HOUR) == 5


def test_months_take_a_row_a_day_and_survive_a_repair(tmp_path, monkeypatch):
    start, hours = 1_800_000_000, 90 * 24
    with closing(Ledger(tmp_path)) as ledger:
        book = StandbyBook(ledger)
        for number in range(1, hours + 1):
            now = start + number * HOUR
            monkeypatch.setattr(time, "time", lambda now=now: now)
            times = (now - HOUR, now, HOUR, HOUR)
            book.add(StandbyRow(slot_of(now - HOUR), "pi", "b", number, "measured", *times, HOUR))
            assert book.commit()
        assert ledger.query("SELECT count(*) FROM standby").fetchone()[0] <= 7 * 24 + 85
        assert standby_of(ledger) == hours * HOUR
        assert standby_of(ledger, start + 5.25 * DAY, start + 9 * DAY) == pytest.approx(3.75 * DAY)
    with (tmp_path / "ledger.sqlite").open("r+b") as file:
        file.write(bytes(32))
    assert repair_ledger(tmp_path)
    with read_ledger(tmp_path, check="all") as ledger:
        assert standby_of(ledger) == hours * HOUR
