"""One device's speed and power by setting, in plain floats: the cubic law, or its table."""

import math
from bisect import bisect_left
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from fedjoule._control.orders import AT_LIMIT, ComputeStep
from fedjoule._fleet.devices import Device, Fleet
from fedjoule._fleet.operating_point import OperatingPoint, knobs_in
from fedjoule._fleet.setting import Setting
from fedjoule._model.cpu import lower_hull

_SAME = 1e-9


def cpu_model(device: Device) -> "CubicCpu | TableCpu":
    if not device.operating_points:
        return CubicCpu(device)
    return _table_cpu(device.operating_points, device.idle_power_watts, device.switch_seconds)


class CubicCpu:
    slowest_speed = switch_seconds = 0.0

    def __init__(self, device: Device) -> None:
        self._capacitance = device.capacitance
        self._speed_per_hertz = device.flops_per_cycle / device.flops_per_sample
        self.top = Setting(device.max_frequency_hertz)
        self.top_speed = self.speed(self.top)

    def nearest(self, wanted: Setting) -> Setting:
        return Setting(min(wanted.frequency_hertz, self.top.frequency_hertz))

    def is_highest(self, setting: Setting) -> bool:
        return setting.frequency_hertz >= self.top.frequency_hertz * AT_LIMIT

    def speed(self, setting: Setting) -> float:
        return setting.frequency_hertz * self._speed_per_hertz

    def watts(self, setting: Setting) -> float:
        """Above idle."""
        return self._capacitance * setting.frequency_hertz**3

    def speed_worth(self, price_watts: float) -> float:
        """The speed at which one second saved costs `price_watts`, which is 2ςf³."""
        if price_watts >= 2 * self.watts(self.top):
            return self.top_speed
        return math.cbrt(price_watts / (2 * self._capacitance)) * self._speed_per_hertz

    def steps(self, samples: float, speed: float, present: Setting) -> list[ComputeStep]:
        hertz = min(speed / self._speed_per_hertz, self.top.frequency_hertz)
        return [ComputeStep(hertz, samples / speed)]


class _Point(NamedTuple):
    speed: float
    # Above idle.
    watts: float


class TableCpu:
    def __init__(
        self, points: tuple[OperatingPoint, ...], idle_watts: float, switch_seconds: float
    ) -> None:
        self.switch_seconds = switch_seconds
        self._points = {
            Setting(point[0], *knobs_in(point)): _Point(point[2], point[1] - idle_watts)
            for point in points
        }
        self._speeds = _hull_speeds(points, idle_watts)
        cheapest = {p.speed: s for s, p in sorted(self._points.items(), key=lambda i: -i[1].watts)}
        self._corners = [cheapest[speed] for speed in self._speeds]
        # The highest clock need not be the one that trains soonest.
        self.top = self._corners[-1]
        self._highest = max(self._points, key=lambda each: (each[0], self._points[each].speed))
        self.slowest_speed, self.top_speed = self._speeds[0], self._speeds[-1]

    def is_highest(self, setting: Setting) -> bool:
        return self._point_at(setting) == self._points[self._highest]

    def speed(self, setting: Setting) -> float:
        return self._point_at(setting).speed

    def watts(self, setting: Setting) -> float:
        """Above idle."""
        return self._point_at(setting).watts

    def speed_worth(self, price_watts: float) -> float:
        """The fastest point up to which one second saved costs at most `price_watts`."""
        for (slow, slow_watts), (fast, fast_watts) in pairwise(map(self._point_at, self._corners)):
            if (fast_watts * slow - slow_watts * fast) / (fast - slow) > price_watts:
                return slow
        return self.top_speed

    def steps(self, samples: float, speed: float, present: Setting) -> list[ComputeStep]:
        """The cheapest way to that mean speed, from the setting in force."""
        if not self.switch_seconds:
            return self._mix(samples, speed)
        seconds = samples / speed
        mix = self._mix(samples, samples / max(seconds - 2 * self.switch_seconds, _SAME * seconds))
        singles = [
            [ComputeStep.at(setting, samples / self.speed(setting))]
            for setting in (present, mix[-1].setting, self._mix(samples, speed)[-1].setting)
        ]

        def lateness_and_joules(steps: list[ComputeStep]) -> tuple[float, float]:
            late_seconds = sum(step.seconds for step in steps) - seconds * (1 + _SAME)
            return max(late_seconds, 0), sum(self.watts(s.setting) * s.seconds for s in steps)

        ways = (self._with_switches(steps, present) for steps in (*singles, mix, mix[::-1]))
        return min(ways, key=lateness_and_joules)

    def _with_switches(self, steps: list[ComputeStep], present: Setting) -> list[ComputeStep]:
        before = [present, *(step.setting for step in steps)]
        return [
            step._replace(seconds=step.seconds + self.switch_seconds * (step.setting != last))
            for step, last in zip(steps, before, strict=False)
        ]

    def _mix(self, samples: float, speed: float) -> list[ComputeStep]:
        speed = min(max(speed, self.slowest_speed), self.top_speed)
        fast = bisect_left(self._speeds, speed * (1 - _SAME))
        if self._speeds[fast] <= speed * (1 + _SAME):
            return [ComputeStep.at(self._corners[fast], samples / speed)]
        share = (speed - self._speeds[fast - 1]) / (self._speeds[fast] - self._speeds[fast - 1])
        return [
            ComputeStep.at(self._corners[fast - 1], (1 - share) * samples / speed),
            ComputeStep.at(self._corners[fast], share * samples / speed),
        ]

    def nearest(self, wanted: Setting) -> Setting:
        if wanted in self._points:
            return wanted
        return min(self._points, key=lambda each: _distance(each, wanted))

    def _point_at(self, setting: Setting) -> _Point:
        return self._points[self.nearest(setting)]


_table_cpu = lru_cache(maxsize=4096)(TableCpu)


def _distance(point: Setting, wanted: Setting) -> float:
    """A knob that is left alone runs high."""
    pairs = zip(point, wanted, strict=True)
    return sum(abs(a - b) / b if b else -_SAME * math.log(a) for a, b in pairs if a)


def _hull_speeds(points: tuple[OperatingPoint, ...], idle_watts: float) -> list[float]:
    """Those of the points that are worth using."""
    device = Device(
        id="",
        samples=1,
        update_bits=1,
        gain=1,
        max_power_watts=1,
        idle_power_watts=idle_watts,
        operating_points=points,
    )
    speeds: list[float] = lower_hull(Fleet.from_devices([device])).speed[0, 1:].tolist()
    return speeds
