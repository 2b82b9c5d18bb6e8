"""Prometheus metrics, which follow what the ledger commits."""

from typing import NamedTuple

from prometheus_client import ProcessCollector, generate_latest

from fedjoule_orchestrator._metrics.devices import write_devices
from fedjoule_orchestrator._metrics.exposition import Exposition
from fedjoule_orchestrator._metrics.live import Live, read_live
from fedjoule_orchestrator._metrics.stored import Stored
from fedjoule_orchestrator._metrics.tally import Tally
from fedjoule_orchestrator._metrics.totals import write_fleet, write_policy, write_rounds, write_run
from fedjoule_orchestrator._runs.coordinator import Coordinator


class Snapshot(NamedTuple):
    tally: Tally
    live: Live


class Metrics:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._tally = Tally()
        self._stored = Stored(coordinator.settings)
        self._process = ProcessCollector(registry=None)
        coordinator.ledger.listeners.append(self._tally.on_commit)

    def snapshot(self) -> Snapshot:
        """On the event loop, so that a scrape never sees half a commit."""
        return Snapshot(self._tally.snapshot(), read_live(self._coordinator))

    def render(self, snapshot: Snapshot) -> bytes:
        """In one thread at a time."""
        (tally, live), out = snapshot, Exposition(self._process.collect())
        if not self._coordinator.settings.metrics_totals:
            write_devices(out, tally, live)
        write_fleet(out, tally, live)
        write_rounds(out, tally)
        write_policy(out, tally, live)
        write_run(out, tally, live)
        self._stored.write_last_run(out, tally.revision)
        self._stored.write_certificates(out)
        return generate_latest(out)
