import asyncio
from contextlib import closing
from unittest.mock import Mock

import pytest

from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.rows import EnergyRow
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto.v1 import agent_pb2 as pb


@pytest.mark.parametrize("is_committed", [False, True])
@pytest.mark.parametrize("first_round", [1, 2])
def test_a_report_that_comes_again_counts_once_though_pushed_rounds_have_moved_on(
    tmp_path, first_round, is_committed
):
    settings = Settings(state_dir=tmp_path, listen=None, metrics=None)
    with closing(Ledger(tmp_path)) as ledger:
        for round, numbers in ((first_round, [1]), (3, [1, 2])):
            registry = Registry(settings, ledger)
            registry.watchers["run"] = Mock(
                rounds=5,
                on_energy=lambda rows, to=round: ledger.add(r._replace(round=to) for r in rows),
            )
            connection = asyncio.run(registry.admit(pb.Register(device_id="a", boot_id="b"), 0))
            for number in numbers:
                report = pb.EnergyReport(
                    run_id="run", round=1, number=number, source="measured", covers="board"
                )
                report.phases.add(phase="compute", seconds=1, joules=5)
                registry.receive(connection, pb.FromAgent(energy=report))
            if is_committed:
                ledger.commit()
        ledger.commit()
        rows = [(row.number, row.round) for row in ledger.rows(EnergyRow, "run")]
    assert rows == [(1, first_round), (2, 3)]
