"""Prometheus metrics, which follow what the ledger commits."""

from typing import NamedTuple

from prometheus_client import ProcessCollector, generate_latest

from fedjoule_orchestrator._metrics.counters import Counters
from fedjoule_orchestrator._metrics.devices import write_devices
from fedjoule_orchestrator._metrics.exposition import Exposition
from fedjoule_orchestrator._metrics.live import Live, read_live
from fedjoule_orchestrator._metrics.runs import write_active_runs, write_latest_run
from fedjoule_orchestrator._metrics.stored import StoredSeries
from fedjoule_orchestrator._metrics.totals import write_fleet, write_policy, write_rounds
from fedjoule_orchestrator._runs.coordinator import Coordinator


class Snapshot(NamedTuple):
    counters: Counters
    live: Live


class Metrics:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._counters = Counters()
        self._stored = StoredSeries(coordinator.settings)
        self._process = ProcessCollector(registry=None)
        coordinator.ledger.listeners.append(self._counters.on_commit)

    def snapshot(self) -> Snapshot:
        """On the event loop, so that a scrape never sees half a commit."""
        return Snapshot(self._counters.snapshot(), read_live(self._coordinator))

    def render(self, snapshot: Snapshot) -> bytes:
        """In one thread at a time."""
        (counters, live), out = snapshot, Exposition()
        if not self._coordinator.settings.metrics_totals:
            write_devices(out, counters, live)
        write_fleet(out, counters, live)
        write_rounds(out, counters)
        write_policy(out, counters, live)
        write_active_runs(out, counters, live)
        write_latest_run(out, counters, live)
        self._stored.write_last_run(out, counters.revision)
        self._stored.write_certificates(out)
        return generate_latest(self._process) + out.encode()
