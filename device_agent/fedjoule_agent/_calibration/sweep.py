"""Run the user's app at each frequency, and measure its speed and its power."""

import asyncio
import logging
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedjoule import FedjouleError, InputError
from fedjoule._model import AppKeys
from fedjoule_agent._hardware.emulated import EmulatedHardware
from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent._hardware.profile import Point, Profile, Setting
from fedjoule_agent._metering.phase_meter import PhaseMeter
from fedjoule_agent._trainers import Reply, Worker
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._gpu import a_child_holds_gpu
from fedjoule_proto._wire import config_to_wire
from fedjoule_proto.v1.agent_pb2 import Prepare, Task

_log = logging.getLogger(__name__)

RUN_ID = "calibration"
# Meters average, so they show a new load only after a few of their own periods.
_SETTLING_PERIODS = 2
_MEASURING_PERIODS = 3
_LEAST_COVERAGE = 0.9
_PATIENCE_SECONDS = 5.0
# A smaller rise over idle is rounding.
_LEAST_RISE = 1.001
_POINTS_WITHOUT_A_TABLE = 8
_NOMINAL_HERTZ = 1e9


@dataclass(frozen=True, kw_only=True)
class CalibrationJob:
    run_config: Sequence[str]
    steps_key: str | None
    seconds_per_point: float
    most_points: int | None
    # None leaves each of these to be observed.
    samples: float | None = None
    trains_on_gpu: bool | None = None
    fixed_speed: bool | None = None


class Calibration:
    def __init__(self, job: CalibrationJob, hardware: Hardware, trainer: Worker) -> None:
        self._job, self._hardware, self._trainer = job, hardware, trainer
        self._emulation = hardware.emulation if isinstance(hardware, EmulatedHardware) else None
        self._has_meter = hardware.meter.source != "modelled"
        self._meter = PhaseMeter(hardware.meter, None)
        self._calls = 0

    async def run(self, setting: Setting, on_progress: Callable[[int, int], None]) -> Profile:
        """Reports how many points are done, of how many. Leaves the hardware as it was found."""
        job = self._job
        try:
            await self._load_app()
            # The first call loads the app's data, so it stays out of every estimate.
            work_samples = self._steps * self._count_samples(await self._train_once())
            on_gpu = a_child_holds_gpu() if job.trains_on_gpu is None else job.trains_on_gpu
            settings = self._settings(on_gpu if job.fixed_speed is None else job.fixed_speed)
            on_progress(0, len(settings))
            self._meter.start()
            idle_before = await self._idle_watts()
            points: dict[float, Point] = {}
            for done, hertz in enumerate(settings, 1):
                if point := await self._measure(hertz, work_samples):
                    points.setdefault(point.frequency_hertz, point)
                on_progress(done, len(settings))
            self._hardware.restore()
            # Anything else that runs can only add to it.
            idles = [idle_before, await self._idle_watts()]
            idle_watts = min((watts for watts in idles if watts is not None), default=None)
        finally:
            self._meter.stop()
            self._hardware.restore()
            await self._trainer.close()
        if not points:
            raise FedjouleError("no frequency could be set. Run `fedjoule-agent doctor`.")
        table = self._checked(sorted(points.values()), idle_watts)
        return Profile(setting=setting, trains_on_gpu=on_gpu, idle_watts=idle_watts, points=table)

    async def _load_app(self) -> None:
        job = self._job
        self._envelope, self._payload, run_config = await self._trainer.first_message(
            job.run_config
        )
        key = job.steps_key or AppKeys.steps_key
        steps = run_config.get(key)
        if steps is None and job.steps_key is None:
            _log.warning(
                "The app's run config has no %r, so a call counts as one pass over the data. "
                "If it makes more, name their key with --steps-key.",
                key,
            )
            steps = 1
        if isinstance(steps, bool) or not isinstance(steps, int) or steps < 1:
            raise InputError(
                f"the app's run config needs a whole number above 0 under {key!r}. Name "
                f"its passes over the data with --steps-key. It has: {', '.join(run_config)}."
            )
        self._steps = steps
        await self._trainer.prepare(Prepare(run_id=RUN_ID, run_config=config_to_wire(run_config)))

    def _count_samples(self, reply: Reply) -> float:
        if samples := self._job.samples or reply.samples:
            return samples
        raise InputError(
            'the ClientApp\'s reply has no "num-examples" above 0 among its metrics. '
            "Give the number of samples on this device with --samples."
        )

    def _settings(self, fixed_speed: bool) -> list[float | None]:
        """Slowest first, so that the fastest's heat spoils no other. None is the clock as it is."""
        cpu, most = self._hardware.cpu, self._job.most_points
        table = cpu.frequencies_hertz
        if not table and self._emulation:
            count, top_hertz = _POINTS_WITHOUT_A_TABLE, self._emulation.specs.max_frequency_hertz
            table = tuple(top_hertz * (step + 1) / count for step in range(count))
        if fixed_speed or not cpu.controllable or not table:
            return [None]
        rows = np.linspace(len(table) - 1, 0, min(most or len(table), len(table)))
        return [table[round(row)] for row in rows[::-1]]

    async def _measure(self, wanted_hertz: float | None, work_samples: float) -> Point | None:
        cpu = self._hardware.cpu
        if wanted_hertz is None:
            hertz = max(cpu.frequencies_hertz, default=None) or _nominal_hertz()
        else:
            hertz = self._hardware.set_frequency(wanted_hertz) or 0.0
            if not hertz or (cpu.frequencies_hertz and hertz not in cpu.frequencies_hertz):
                _log.warning("%g MHz could not be set, and is left out.", wanted_hertz / 1e6)
                return None
        cpu.is_throttled()
        calls_per_second, watts = await self._observe(self._train_once)
        if cpu.is_throttled():
            _log.warning(
                "The CPU was throttled at %g MHz. Cool it, check its supply, and calibrate again.",
                (wanted_hertz or hertz) / 1e6,
            )
        return Point(hertz, work_samples * calls_per_second, watts)

    async def _idle_watts(self) -> float | None:
        if not self._has_meter:
            return None
        return (await self._observe(lambda: asyncio.sleep(self._job.seconds_per_point / 2)))[1]

    async def _observe(self, work: Callable[[], Awaitable[object]]) -> tuple[float, float | None]:
        """Repeat the work. Returns how often it was done in a second, and the mean power."""
        resolution_seconds = self._hardware.meter.resolution_seconds
        await _repeat(work, _SETTLING_PERIODS * resolution_seconds)
        self._meter.take(_PATIENCE_SECONDS)
        started = time.monotonic()
        seconds = max(self._job.seconds_per_point, _MEASURING_PERIODS * resolution_seconds)
        calls_per_second = await _repeat(work, seconds) / (time.monotonic() - started)
        seen = self._meter.take(_PATIENCE_SECONDS)
        if not self._has_meter or seen.total_joules is None or seen.coverage < _LEAST_COVERAGE:
            return calls_per_second, None
        return calls_per_second, seen.total_joules / (sum(seen.seconds.values()) * seen.coverage)

    async def _train_once(self) -> Reply:
        self._calls += 1
        task = Task(run_id=RUN_ID, sequence=self._calls, envelope=self._envelope)
        if self._emulation:
            self._emulation.start_training(1, self._steps)
        reply = await self._trainer.answer(task, self._payload, lambda _: None)
        if self._emulation:
            await asyncio.sleep(self._emulation.seconds_until(1.0))
        return reply

    def _checked(self, points: list[Point], idle_watts: float | None) -> tuple[Point, ...]:
        """Without the powers that cannot be true."""
        least_watts = _LEAST_RISE * (idle_watts or 0.0)
        checked = [
            point if (point.power_watts or 0) > least_watts else point._replace(power_watts=None)
            for point in points
        ]
        if self._has_meter and (idle_watts is None or None in (p.power_watts for p in checked)):
            _log.warning(
                "The meter gave too few readings, or none above its idle power, so only speed will "
                "be planned from this profile. Check that it feeds this device, and that nothing "
                "else is running."
            )
        return tuple(checked)


async def _repeat(work: Callable[[], Awaitable[object]], seconds: float) -> int:
    calls, until = 0, time.monotonic() + seconds
    while time.monotonic() < until:
        await work()
        calls += 1
    return calls


def _nominal_hertz() -> float:
    """A name for the one speed of a CPU that shows no frequencies."""
    shown = re.search(
        r"cpu MHz\s*:\s*([1-9]\d*)", _system.optional_text(Path("/proc/cpuinfo")) or ""
    )
    return 1e6 * int(shown[1]) if shown else _NOMINAL_HERTZ
