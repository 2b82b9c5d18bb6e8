"""Each policy's mean energy and paired saving, with confidence intervals."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import stdtrit

from fedjoule._model import combined_source
from fedjoule._planning import Record
from fedjoule_cli._studies.experiment.rows import Row


class Estimate(NamedTuple):
    """A sample, its mean and Student's interval for that. An interval needs two values."""

    values: list[float]
    mean: float | None
    low: float | None
    high: float | None


@dataclass(frozen=True, kw_only=True)
class PolicySummary:
    policy: str
    rows: list[Row]
    # Those of `rows` that the figures come from.
    counted: list[Row]
    joules: Estimate
    # One less the ratio to the baseline's run of the same seed. Empty for the baseline.
    saving: Estimate

    @property
    def source(self) -> str | None:
        return combined_source(row.energy_source for row in self.counted)

    @property
    def late_runs(self) -> int:
        return sum(not row.met_deadline for row in self.counted)

    @property
    def rounds(self) -> float | None:
        found = [row.rounds_completed or 0 for row in self.counted]
        return statistics.fmean(found) if found else None

    @property
    def accuracy(self) -> float | None:
        found = [row.accuracy for row in self.counted if row.accuracy is not None]
        return statistics.fmean(found) if found else None


class Summary:
    """`energy` is "total" or "above-idle". The cheapest policy is first."""

    def __init__(
        self,
        rows: Sequence[Row],
        policies: Sequence[str],
        baseline: str,
        energy: str,
        confidence: float,
    ) -> None:
        self.baseline, self.energy, self.confidence = baseline, energy, confidence
        reference = {
            row.seed: joules
            for row in rows
            if row.policy == baseline and (joules := self._joules(row))
        }
        self.policies = sorted(
            (self._summarise(name, rows, reference) for name in policies),
            key=lambda each: math.inf if each.joules.mean is None else each.joules.mean,
        )

    def records(self) -> list[Record]:
        """The rows of summary.csv."""
        return [
            {
                "policy": each.policy,
                "runs": len(each.rows),
                "counted_runs": len(each.counted),
                "late_runs": each.late_runs,
                "energy": self.energy,
                "mean_joules": each.joules.mean,
                "low_joules": each.joules.low,
                "high_joules": each.joules.high,
                "energy_source": each.source,
                "baseline": self.baseline,
                "pairs": len(each.saving.values),
                "saving": each.saving.mean,
                "saving_low": each.saving.low,
                "saving_high": each.saving.high,
                "confidence": self.confidence,
                "accuracy": each.accuracy,
            }
            for each in self.policies
        ]

    def _summarise(
        self, policy: str, rows: Sequence[Row], reference: Mapping[int, float]
    ) -> PolicySummary:
        own = [row for row in rows if row.policy == policy]
        joules = {row.seed: value for row in own if (value := self._joules(row)) is not None}
        paired = [seed for seed in joules if seed in reference and policy != self.baseline]
        return PolicySummary(
            policy=policy,
            rows=own,
            counted=[row for row in own if row.seed in joules],
            joules=self._estimate(list(joules.values())),
            saving=self._estimate([1 - joules[seed] / reference[seed] for seed in paired]),
        )

    def _joules(self, row: Row) -> float | None:
        if row.status != "ok":
            return None
        return row.energy_joules if self.energy == "total" else row.above_idle_joules

    def _estimate(self, values: list[float]) -> Estimate:
        if len(values) < 2:
            return Estimate(values, next(iter(values), None), None, None)
        mean, error = statistics.fmean(values), statistics.stdev(values) / math.sqrt(len(values))
        margin = float(stdtrit(len(values) - 1, (1 + self.confidence) / 2)) * error
        return Estimate(values, mean, mean - margin, mean + margin)
