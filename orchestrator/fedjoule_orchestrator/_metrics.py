"""Prometheus metrics, which follow what the ledger commits."""

from collections.abc import Sequence

from prometheus_client import CollectorRegistry, Counter

from fedjoule_orchestrator._coordinator import Coordinator
from fedjoule_orchestrator._ledger.rows import EnergyRow, PartRow, RoundRow, Row


def collect_metrics(coordinator: Coordinator) -> CollectorRegistry:
    registry = CollectorRegistry()
    energy = Counter(
        "fedjoule_device_energy_joules",
        "Energy that devices reported during runs.",
        ["device", "phase", "source"],
        registry=registry,
    )
    planned = Counter(
        "fedjoule_device_planned_energy_joules",
        "Energy in the plans of completed rounds.",
        ["device", "phase"],
        registry=registry,
    )
    rounds = Counter("fedjoule_rounds", "Training rounds completed.", registry=registry)

    def on_commit(rows: Sequence[Row]) -> None:
        for row in rows:
            if isinstance(row, EnergyRow) and row.joules is not None:
                energy.labels(row.device, row.phase, row.source).inc(row.joules)
            elif isinstance(row, PartRow):
                for phase in ("compute", "upload", "idle"):
                    planned.labels(row.device, phase).inc(getattr(row, f"planned_{phase}_joules"))
            elif isinstance(row, RoundRow):
                rounds.inc()

    coordinator.ledger.listeners.append(on_commit)
    return registry
