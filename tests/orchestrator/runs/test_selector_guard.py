import asyncio
import threading
from types import SimpleNamespace

import pytest

import fedjoule
from fedjoule_orchestrator._runs import planner as planning
from fedjoule_plugins._selectors.oort import Oort
from fedjoule_proto.v1.operator_pb2 import RunRequest
from support.commands import PAPER_SCENARIO


def test_a_selector_that_hangs_is_named(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(Oort, "select", lambda *_: released.wait(30))
    monkeypatch.setattr(planning, "_SELECTOR_SECONDS", 0.1)
    scenario = fedjoule.load_scenario(PAPER_SCENARIO).replace(selection="oort")
    planner = planning.RoundPlanner(
        scenario, RunRequest(), None, SimpleNamespace(elapsed_seconds=0), None
    )
    with pytest.raises(fedjoule.FedjouleError, match="selector 'oort' took over"):
        asyncio.run(planner.select(scenario.devices))
    released.set()
