"""A deadline that the fleet can meet, from the time that its rounds took."""

import math
from dataclasses import dataclass
from statistics import median

from fedjoule import Scenario
from fedjoule._model import shortest_tdma_run_seconds
from fedjoule_orchestrator._api import Observations

# The controller holds up to about this much back from a short run, in case the host stalls.
_STALL_SECONDS = 1.0
_DIGITS = 3


@dataclass(frozen=True)
class Timing:
    # Training and uploads, flat out. Only these can be slowed to save energy.
    round_seconds: float
    # The rest of a round: planning, sending out the model, aggregation and evaluation.
    overhead_seconds: float
    # What the first round takes beyond the others, as the app loads its data.
    first_use_seconds: float

    def deadline_seconds(self, rounds: int, slack: float) -> float:
        each_seconds = slack * self.round_seconds + self.overhead_seconds
        seconds = rounds * each_seconds + slack * self.first_use_seconds + _STALL_SECONDS
        step = 10.0 ** (math.floor(math.log10(seconds)) + 1 - _DIGITS)
        return float(f"{math.ceil(seconds / step) * step:.{_DIGITS}g}")


def measure_timing(seen: Observations, duration_seconds: float, scenario: Scenario) -> Timing:
    ends = [row.start_seconds for row in seen.rounds[1:]] + [duration_seconds]
    busy = {row.round: row.duration_seconds - row.setup_seconds for row in seen.rounds}
    whole = {row.round: end - row.start_seconds for row, end in zip(seen.rounds, ends, strict=True)}
    cold = {part.round for part in seen.parts if part.slowdown is None}
    warm = (busy.keys() - cold - {1}) or busy.keys() - {1}
    # A run is refused if the specs cannot meet its deadline, however fast the devices really are.
    predicted_seconds = shortest_tdma_run_seconds(scenario) / scenario.rounds
    return Timing(
        round_seconds=max(median(busy[number] for number in warm), predicted_seconds),
        overhead_seconds=max(0.0, *(whole[number] - busy[number] for number in warm)),
        first_use_seconds=max(whole[1] - median(whole[number] for number in warm), 0.0),
    )
