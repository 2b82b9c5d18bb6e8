"""Meters a run, and keeps each report until the orchestrator has recorded it."""

import asyncio
import logging
from collections import deque

from fedjoule._types import Phase
from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent._metering.phase_meter import PhaseMeter
from fedjoule_proto._wire import energy_to_wire
from fedjoule_proto.v1.agent_pb2 import EnergyReport

_log = logging.getLogger(__name__)


class EnergyLog:
    def __init__(self, hardware: Hardware) -> None:
        self.unconfirmed: deque[EnergyReport] = deque()
        self._meter = PhaseMeter(hardware.meter, hardware.idle_watts)
        self._may_block = hardware.meter.resolution_seconds > 0
        self._reports = 0
        self._run_id: str | None = None
        self._round = 0

    async def start(self, run_id: str, round: int) -> None:
        """Count what follows towards this round. Before the first, nothing counts."""
        self._round = round
        if round > 0 and self._run_id is None:
            self._run_id = run_id
            await asyncio.to_thread(self._meter.start) if self._may_block else self._meter.start()

    def enter(self, phase: Phase) -> None:
        if self._run_id is not None:
            self._meter.enter(phase)

    async def report(self, *, is_last: bool = False) -> EnergyReport | None:
        """All that the meter has seen since the last report."""
        if self._run_id is None:
            return None
        take = self._meter.take_last if is_last else self._meter.take
        seen = await asyncio.to_thread(take) if self._may_block else take()
        self._reports += 1
        self.unconfirmed.append(energy_to_wire(seen, self._reports, self._run_id, self._round))
        energy = "no reading" if seen.total_joules is None else f"{seen.total_joules:.6g} J"
        _log.info(
            "run %s, round %d, report %d: %s (%s)",
            *(self._run_id, self._round, self._reports, energy, seen.source),
        )
        return self.unconfirmed[-1]

    def confirm(self, number: int) -> None:
        while self.unconfirmed and self.unconfirmed[0].number <= number:
            self.unconfirmed.popleft()

    async def stop(self) -> None:
        if self._run_id is not None:
            self._run_id = None
            await asyncio.to_thread(self._meter.stop)
