"""Meters all the time, and keeps each report of a run until the orchestrator has recorded it."""

import asyncio
import logging
import time
from collections import deque

from fedjoule._types import Phase
from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent._metering.phase_meter import PhaseMeter
from fedjoule_agent._metering.standby_log import StandbyFile, StandbyLog
from fedjoule_proto._wire import energy_to_wire
from fedjoule_proto.v1.agent_pb2 import EnergyReport

_log = logging.getLogger(__name__)

_HOLDING_SECONDS = 2.5


class EnergyLog:
    """Every joule goes either into a run's report or to `standby`."""

    def __init__(self, hardware: Hardware, boot_id: str, file: StandbyFile | None = None) -> None:
        self.unconfirmed: deque[EnergyReport] = deque()
        self._meter = PhaseMeter(hardware.meter, hardware.idle_watts)
        self._may_block = hardware.meter.resolution_seconds > 0
        self._reports = 0
        self._run_id: str | None = None
        self._round = 0
        self._is_waiting = False
        self._told_watts: float | None = None
        self._told_at = 0.0
        self.standby = StandbyLog(self._meter.take_standby, hardware.meter.source, boot_id, file)
        self._reporting: asyncio.Task[None] | None = None

    def open(self) -> None:
        self._meter.stand_by()
        self._reporting = asyncio.create_task(self.standby.keep_reporting())

    async def close(self) -> None:
        if self._reporting:
            self._reporting.cancel()
        await self.settle()
        self.standby.save()
        await asyncio.to_thread(self._meter.stop)

    def present_watts(self) -> float | None:
        """Rounded, and held for a moment, since each change costs a busy agent a message."""
        now = time.monotonic()
        if self._told_watts is None or now - self._told_at > _HOLDING_SECONDS:
            watts = self._meter.present_watts()
            self._told_watts, self._told_at = watts and float(f"{watts:.4g}"), now
        return self._told_watts

    async def start(self, run_id: str, round: int) -> None:
        """Count what follows towards this round. Before the first, it is standby."""
        self._round = round
        if round > 0 and self._run_id is None:
            if self._may_block:
                await asyncio.to_thread(self._meter.read_now, is_patient=True)
            self._run_id = run_id
            self._meter.enter("idle")

    async def wait_through(self, run_id: str, round: int) -> None:
        """As `start`, for a round in which this device has no task to report after."""
        await self.start(run_id, round)
        self._is_waiting = True

    async def report_wait(self, next_round: int) -> EnergyReport | None:
        """Before a task of a later round, which would otherwise be billed for the wait."""
        return await self.report() if self._is_waiting and next_round != self._round else None

    def enter(self, phase: Phase) -> None:
        if self._run_id is not None:
            self._meter.enter(phase)

    async def report(self, *, is_last: bool = False) -> EnergyReport | None:
        """All that the meter has seen since the last report."""
        if self._run_id is None:
            return None
        self._is_waiting = False
        take = self._meter.take_last if is_last else self._meter.take
        seen = await asyncio.to_thread(take) if self._may_block else take()
        self._reports += 1
        self.unconfirmed.append(energy_to_wire(seen, self._reports, self._run_id, self._round))
        energy = "no reading" if (joules := seen.total_joules) is None else f"{joules:.6g} J"
        _log.info(
            "run %s, round %d, report %d: %s (%s)",
            *(self._run_id, self._round, self._reports, energy, seen.source),
        )
        return self.unconfirmed[-1]

    def confirm(self, number: int) -> None:
        while self.unconfirmed and self.unconfirmed[0].number <= number:
            self.unconfirmed.popleft()

    async def stop(self) -> None:
        """What follows is standby, as is whatever the run has not been given a report of."""
        if self._run_id is not None:
            self._run_id = None
            self._meter.stand_by()

    async def settle(self) -> None:
        """Before the agent ends: report standby up to this moment."""
        await self.stop()
        if self._may_block:
            await asyncio.to_thread(self._meter.read_now, is_patient=False)
        self.standby.report()
