"""A real ledger, registry and HTTP server, with devices and rounds that are made up."""

import asyncio
import time
import urllib.request
from contextlib import asynccontextmanager, closing

from prometheus_client.parser import text_string_to_metric_families

from fedjoule._types import PHASES
from fedjoule_orchestrator._api.http import serving_http
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow, RoundRow, RunRow
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._runs.coordinator import Coordinator
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels.channels import Address
from fedjoule_proto.v1.agent_pb2 import Register


def _row(kind, filler, **given):
    """Fields that are not given take their default, or else `filler`."""
    return kind(**dict.fromkeys(kind._fields, filler) | kind._field_defaults | given)


class Stage:
    def __init__(self, coordinator, address):
        self.ledger, self.registry, self.address = coordinator.ledger, coordinator.registry, address

    async def connect(self, id, **more):
        registration = Register(device_id=id, boot_id="boot", energy_source="measured", **more)
        self.registry.note_gain(await self.registry.admit(registration, 0.0), 1e-9)

    def disconnect(self, id):
        self.registry.remove(self.registry.connected[id], "it was told to")

    def set_run(self, state, run_id="run"):
        numbers = {"rounds": 9, "deadline_seconds": 90.0, "elapsed_seconds": 80.0}
        times = {"started_at": 0.0, "updated_at": time.time()}
        self.ledger.commit(_row(RunRow, "", run_id=run_id, state=state, **numbers, **times))

    def report(self, round, id, joules, run_id="run"):
        """`joules` is for each phase. None is a meter that gave no reading."""
        where = {"run_id": run_id, "round": round, "device": id, "boot_id": "boot", "number": round}
        meter = {"source": "measured", "covers": "board", "coverage": float(joules is not None)}
        meter |= {"joules": joules, "above_idle_joules": None, "unresolved": False}
        self.ledger.add(_row(EnergyRow, 1.0, phase=phase, **where, **meter) for phase in PHASES)

    def play_round(self, round, joules=1 / 3, run_id="run", **observed):
        """Every connected device takes part. With `joules=...` none sends a report."""
        where, parts = {"run_id": run_id, "round": round}, []
        spent_joules = None if joules in (None, ...) else len(PHASES) * joules
        observed = {"failure": None, "throttled": False, "spent_joules": spent_joules} | observed
        for id in self.registry.connected:
            if joules is not ...:
                self.report(round, id, joules, run_id)
            parts.append(_row(DeviceRoundRow, 1 / 7, device=id, **where, **observed))
        self.ledger.commit(_row(RoundRow, 0.5, policy="joint-tdma", access="tdma", **where), *parts)

    def get(self, path, **headers):
        """This blocks, so it is for a thread."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        request = urllib.request.Request(f"http://{self.address}{path}", headers=headers)
        with opener.open(request, timeout=30) as response:
            return response.read()

    async def scrape(self):
        return Scrape((await asyncio.to_thread(self.get, "/metrics")).decode())


class Scrape:
    def __init__(self, text):
        self.text = text
        self.samples = [
            s for family in text_string_to_metric_families(text) for s in family.samples
        ]

    def __call__(self, name, **labels):
        """The values of the series with these labels."""
        named = (sample for sample in self.samples if sample.name == f"fedjoule_{name}")
        return [sample.value for sample in named if labels.items() <= sample.labels.items()]


@asynccontextmanager
async def staged(state_dir, **settings):
    anywhere = Address("127.0.0.1", 0)
    settings = Settings(state_dir=state_dir, listen=anywhere, metrics=anywhere, **settings)
    with closing(Ledger(state_dir)) as ledger:
        coordinator = Coordinator(settings, ledger)
        async with serving_http(coordinator) as address:
            yield Stage(coordinator, address)
