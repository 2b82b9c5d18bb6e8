"""What a device's meter saw over a stretch of time."""

from collections.abc import Mapping
from dataclasses import dataclass

from fedjoule._types import EnergySource, MeterScope, Phase


@dataclass(frozen=True, kw_only=True)
class EnergyReport:
    """Energy by phase, idle power included, so the phases sum to the meter's total."""

    source: EnergySource
    covers: MeterScope
    # How long each phase that occurred lasted.
    seconds: Mapping[Phase, float]
    # A phase with no reading is absent here, never zero.
    joules: Mapping[Phase, float]
    # The part of `joules` that is above idle; empty if the idle power is unknown.
    above_idle_joules: Mapping[Phase, float]
    # The share of the time for which the meter gave readings.
    coverage: float = 1.0
    # Phases too short for this meter to tell from their neighbours.
    unresolved: tuple[Phase, ...] = ()

    @property
    def total_joules(self) -> float | None:
        return sum(self.joules.values()) if self.joules else None
