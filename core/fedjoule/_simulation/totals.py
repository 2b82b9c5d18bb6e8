"""Add a simulated run's rounds up to its result."""

from collections import defaultdict
from dataclasses import replace
from itertools import compress

import numpy as np

from fedjoule._control.round_plan import RoundPlan
from fedjoule._model.history import RoundRecord
from fedjoule._model.radio import receiving_watts
from fedjoule._model.result import DeviceEnergy, DeviceResult, RoundResult, RunResult
from fedjoule._model.scenario import Scenario
from fedjoule._plans.plan import whole_if_so
from fedjoule._simulation.one_round import PlayedAttempt
from fedjoule._types import Floats, Indices, Phase


class RunTotals:
    """A device is counted in the rounds for which it was selected, even where it sat out."""

    def __init__(self, scenario: Scenario, policy: str) -> None:
        self._scenario, self._policy = scenario, policy
        count = len(scenario.devices)
        self._planned, self._counted_seconds = np.zeros((2, count))
        self._seconds: dict[Phase, Floats] = defaultdict(lambda: np.zeros(count))
        self._above_idle: dict[Phase, Floats] = defaultdict(lambda: np.zeros(count))
        # Up and down, as sent and then plain.
        self._bits = np.zeros(4)
        self._flat_out_joules = np.zeros(2)
        self._rounds: list[RoundResult] = []
        self._accuracy: float | None = None
        self._is_short = self._is_deadline_lost = False
        # Of the round in progress, over all its attempts.
        self._round_joules: Floats | float = 0.0
        self._rows: Indices = np.arange(count)
        self.warnings: list[str] = []

    def add_attempt(self, rows: Indices, played: PlayedAttempt) -> None:
        record = played.record
        for phase, seconds in played.seconds.items():
            self._seconds[phase][rows] += seconds
            self._above_idle[phase][rows] += played.joules[phase]
        self._counted_seconds[rows] += record.duration_seconds
        sent = record.update_bits, record.download_bits
        self._bits += np.nansum([*sent, record.plain_update_bits, played.plain_download_bits], 1)
        self._round_joules += record.energy_joules
        self._rows = rows
        self._is_short |= not (record.delivered | (record.local_steps == 0)).all()

    def add_round(
        self,
        rows: Indices,
        round_plan: RoundPlan,
        record: RoundRecord,
        gap_seconds: float,
        flat_out_joules: Floats,
    ) -> None:
        planned = round_plan.plan
        idle_watts = self._scenario.devices.idle_power_watts[rows]
        self._planned[rows] += planned.round_above_idle_joules + idle_watts * planned.round_seconds
        self._counted_seconds[rows] += gap_seconds
        self._flat_out_joules += flat_out_joules
        joules, self._round_joules = (self._round_joules + idle_watts * gap_seconds).tolist(), 0.0
        steps = map(whole_if_so, record.local_steps.tolist())
        entries = map(DeviceEnergy, record.ids, joules, steps)
        self._rounds.append(
            RoundResult(
                round=record.round,
                policy=record.policy,
                duration_seconds=record.duration_seconds,
                devices=list(compress(entries, record.delivered)),
            )
        )
        if round_plan.deadline_lost and not self._is_deadline_lost:
            self._is_deadline_lost = True
            self.warnings.append(
                f"before round {record.round} the deadline looked out of reach, "
                f"by {-round_plan.slack_seconds:.3g} s"
            )

    def add_messages(
        self, rows: Indices, download_seconds: Floats, seconds: float, bits: Floats
    ) -> None:
        """Those of the latest round idle for the `seconds`. Flat out would have paid the same."""
        self._bits += bits
        if download_seconds.any():
            devices, waiting = self._scenario.devices, np.union1d(rows, self._rows)
            joules = receiving_watts(devices, self._scenario.links)[rows] * download_seconds
            self._seconds["download"][rows] += download_seconds
            self._above_idle["download"][rows] += joules
            self._counted_seconds[waiting] += seconds
            idle_joules = devices.idle_power_watts[waiting].sum() * seconds
            self._flat_out_joules += joules.sum() + np.array([idle_joules, 0.0])

    def note_accuracy(self, accuracy: float) -> None:
        if self._rounds:
            self._accuracy, self._rounds[-1] = (
                accuracy,
                replace(self._rounds[-1], accuracy=accuracy),
            )

    def result(self, run_id: str, duration_seconds: float) -> RunResult:
        idle_watts, nothing = self._scenario.devices.idle_power_watts, np.zeros(len(self._planned))
        above_idle = sum(self._above_idle.values(), nothing)
        joules = above_idle + idle_watts * self._counted_seconds
        phases = {p: self._above_idle[p] + idle_watts * t for p, t in self._seconds.items()}
        waiting_seconds = self._counted_seconds - sum(self._seconds.values(), nothing)
        phases["idle"] = idle_watts * np.maximum(waiting_seconds, 0.0)
        devices = [
            DeviceResult(
                id=device_id,
                planned_joules=float(self._planned[row]),
                energy_joules=float(joules[row]),
                energy_source="modelled",
                above_idle_joules=float(above_idle[row]),
                phase_joules={phase: float(column[row]) for phase, column in phases.items()},
            )
            for row, device_id in enumerate(self._scenario.devices.ids)
        ]
        up, down, plain_up, plain_down = (round(bits / 8) for bits in self._bits.tolist())
        return RunResult(
            run_id=run_id,
            policy=self._policy,
            rounds_completed=len(self._rounds),
            accuracy=self._accuracy,
            duration_seconds=duration_seconds,
            deadline_seconds=self._scenario.deadline_seconds,
            energy_joules=float(joules.sum()),
            planned_joules=float(self._planned.sum()),
            energy_source="modelled",
            rounds=self._rounds,
            devices=devices,
            flat_out_joules=float(self._flat_out_joules[0]),
            flat_out_above_idle_joules=float(self._flat_out_joules[1]),
            objective=self._scenario.objective,
            short_of_devices=self._is_short,
            warnings=self.warnings,
            upload_bytes=up,
            download_bytes=down,
            plain_upload_bytes=plain_up,
            plain_download_bytes=plain_down,
        )
