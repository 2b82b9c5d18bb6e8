"""Run the user's app at one setting after another, and measure its speed and its power."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from statistics import median

from fedjoule import FedjouleError, InputError
from fedjoule._model import AppKeys, Setting, describe_setting, knobs_of
from fedjoule_agent._hardware.emulated import EmulatedHardware
from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent._hardware.knobs import spread_over, unchanging_hertz
from fedjoule_agent._hardware.profile import Conditions, Point, Profile
from fedjoule_agent._learning.search import DEFAULT_TRIALS, Search, Trial
from fedjoule_agent._metering.phase_meter import PhaseMeter
from fedjoule_agent._trainers import Reply, Worker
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
        self._switches_seconds: list[float] = []

    async def run(self, conditions: Conditions, on_progress: Callable[[int, int], None]) -> Profile:
        """Reports how many points are done, of how many. Leaves the hardware as it was found."""
        job = self._job
        try:
            await self._load_app()
            # The first call loads the app's data, so it stays out of every estimate.
            self._work_samples = self._steps * self._count_samples(await self._train_once())
            on_gpu = a_child_holds_gpu() if job.trains_on_gpu is None else job.trains_on_gpu
            self._meter.start()
            idle_before = await self._idle_watts()
            points, trials = await self._search(on_gpu, idle_before, on_progress)
            if not points:
                fixed_speed = on_gpu if job.fixed_speed is None else job.fixed_speed
                points = await self._sweep(self._frequencies(fixed_speed), on_progress)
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
        return Profile(
            setting=conditions,
            trains_on_gpu=on_gpu,
            idle_watts=idle_watts,
            points=self._checked(points, idle_watts),
            switch_seconds=self._switch_seconds,
            trials=tuple(trials),
        )

    async def _sweep(
        self, settings: Sequence[Setting | None], on_progress: Callable[[int, int], None]
    ) -> list[Point]:
        points: dict[Setting, Point] = {}
        on_progress(0, len(settings))
        for done, setting in enumerate(settings, 1):
            if point := await self._measure(setting):
                points.setdefault(point.setting, point)
            on_progress(done, len(settings))
        return sorted(points.values())

    async def _search(
        self, on_gpu: bool, idle_watts: float | None, on_progress: Callable[[int, int], None]
    ) -> tuple[list[Point], list[Point]]:
        """The table, and the readings behind it. Neither without further knobs and a meter."""
        hardware, most = self._hardware, self._job.most_points or DEFAULT_TRIALS
        if idle_watts is None or hardware.meter.is_coarse:
            return [], []
        search, revision, done = None, None, 0
        while done < most:
            if revision != hardware.revision:
                # A knob that was refused is left out, and with it all that was read.
                revision, settings = hardware.revision, hardware.settings(on_gpu)
                search = Search(settings, idle_watts) if settings else None
            if search is None or (setting := search.suggest()) is None:
                break
            on_progress(done, min(most, len(search.settings)))
            point = await self._measure(setting)
            done += revision == hardware.revision
            if point and point.power_watts and point.power_watts > _LEAST_RISE * idle_watts:
                search.record(Trial(setting, point.samples_per_second, point.power_watts))
            else:
                search.rule_out(setting)
        hardware.restore()
        if search is None or revision != hardware.revision:
            return [], []
        trials = [Point.at(*trial) for trial in search.trials]
        if len(search.settings) <= most:
            return sorted(trials, key=lambda point: point.samples_per_second), []
        return [Point.at(*trial) for trial in search.table()], trials

    @property
    def _switch_seconds(self) -> float:
        if self._emulation:
            return self._emulation.switch_seconds
        # The first change also saves the settings that were found.
        return median(self._switches_seconds[1:] or [0.0])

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

    def _frequencies(self, fixed_speed: bool) -> list[Setting | None]:
        """Slowest first, so that the fastest's heat spoils no other. None is the clock as it is."""
        cpu, most = self._hardware.cpu, self._job.most_points
        table = cpu.allowed_hertz()
        if not table and self._emulation:
            count, top_hertz = _POINTS_WITHOUT_A_TABLE, self._emulation.specs.max_frequency_hertz
            table = tuple(top_hertz * (step + 1) / count for step in range(count))
        if fixed_speed or not cpu.controllable or not table:
            return [None]
        return [Setting(hertz) for hertz in spread_over(table, most or len(table))]

    async def _measure(self, wanted: Setting | None) -> Point | None:
        cpu = self._hardware.cpu
        setting = Setting(unchanging_hertz(cpu)) if wanted is None else self._set(wanted)
        if setting is None:
            _log.warning(
                "%s could not be set, and is left out.", wanted and describe_setting(wanted)
            )
            return None
        cpu.is_throttled()
        calls_per_second, watts = await self._observe(self._train_once)
        if cpu.is_throttled():
            _log.warning(
                "The CPU was throttled at %s. Cool it, check its supply, and calibrate again.",
                describe_setting(wanted or setting),
            )
        return Point.at(setting, self._work_samples * calls_per_second, watts)

    def _set(self, wanted: Setting) -> Setting | None:
        """The setting that is then in force, if a profile can name it."""
        started = time.monotonic()
        actual = self._hardware.set_setting(wanted)
        self._switches_seconds.append(time.monotonic() - started)
        if knobs_of(wanted):
            return wanted if self._hardware.holds(wanted, actual) else None
        hertz, table = actual.get("frequency_hertz"), self._hardware.cpu.frequencies_hertz
        return Setting(hertz) if hertz and (hertz in table or not table) else None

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
        if self._hardware.meter.is_coarse:
            least_watts = math.inf
        if knobs_of(points[0].setting):
            # A search can spare a point, where a sweep would be left with a hole.
            points = [each for each in points if (each.power_watts or 0) > least_watts] or points
        checked = [
            point if (point.power_watts or 0) > least_watts else point._replace(power_watts=None)
            for point in points
        ]
        if self._has_meter and (idle_watts is None or None in (p.power_watts for p in checked)):
            _log.warning(
                "The meter gave too few readings, or none above its idle power, so only speed will "
                "be planned from this profile. %s",
                self._hardware.meter.caveat
                or "Check that it feeds this device, and that nothing else is running.",
            )
        return tuple(checked)


async def _repeat(work: Callable[[], Awaitable[object]], seconds: float) -> int:
    calls, until = 0, time.monotonic() + seconds
    while time.monotonic() < until:
        await work()
        calls += 1
    return calls
