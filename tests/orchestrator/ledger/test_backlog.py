"""A large fleet's energy is written after its round, and is confirmed only once it is written."""

import asyncio
from contextlib import closing
from unittest.mock import Mock

import pytest

from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.rows import EnergyRow, EventRow
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto.v1 import agent_pb2 as pb


async def report(registry, ledger, count):
    registry.watchers["run"] = Mock(rounds=1, on_energy=ledger.add)
    connection = await registry.admit(pb.Register(device_id="a", boot_id="b"), 0)
    for number in range(1, count + 1):
        seen = pb.EnergyReport(run_id="run", number=number, source="measured", covers="board")
        seen.phases.add(phase="compute", seconds=1, joules=5)
        registry.receive(connection, pb.FromAgent(energy=seen))
    return connection


def stored(ledger, kind=EnergyRow):
    return len(list(ledger.rows(kind, "run")))


@pytest.fixture
def lab(tmp_path):
    settings = Settings(state_dir=tmp_path, listen=None, metrics=None, lease_seconds=0.8)
    with closing(Ledger(tmp_path)) as ledger:
        yield Registry(settings, ledger), ledger


@pytest.mark.parametrize(("count", "at_once"), [(10, 10), (1000, 0)])
def test_a_commit_that_is_awaited_leaves_only_much_energy_for_later(lab, count, at_once):
    _, ledger = lab
    asyncio.run(report(*lab, count))
    ledger.add([EventRow("run", 1, 0.0, "warning", "held")])
    ledger.commit(EventRow("run", 1, 0.0, "warning", "given"), is_awaited=True)
    assert (stored(ledger), stored(ledger, EventRow)) == (at_once, 2)
    assert ledger.catch_up()
    assert (stored(ledger), stored(ledger, EventRow)) == (count, 2)


def test_a_backlog_is_written_though_no_round_ends_and_is_not_confirmed_before(lab):
    registry, ledger = lab

    async def play():
        connection = await report(*lab, 1000)
        keeping = asyncio.create_task(registry.keep_leases())
        async with asyncio.timeout(30):
            while not connection.recorded_report:
                connection.heard_at = float("inf")
                await asyncio.sleep(0.01)
        keeping.cancel()
        assert connection.recorded_report == stored(ledger) == 1000

    asyncio.run(play())
