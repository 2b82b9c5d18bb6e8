"""One device's speed and power by setting, in plain floats: the cubic law, or its table."""

import math
from bisect import bisect_left
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from fedjoule._control.orders import AT_LIMIT, ComputeStep
from fedjoule._fleet.devices import Device, Fleet
from fedjoule._fleet.operating_point import OperatingPoint, knobs_in
from fedjoule._fleet.setting import NO_KNOBS, Knobs, Setting
from fedjoule._model.cpu import lower_hull

_SAME = 1e-9
# A `ComputeStep` as a plain tuple, which is far quicker to make on every progress report.
Step: TypeAlias = tuple[float, float, Knobs]


def cpu_model(device: Device) -> "CubicCpu | TableCpu":
    if not device.operating_points:
        return CubicCpu(device)
    return _table_cpu(device.operating_points, device.idle_power_watts, device.switch_seconds)


class CubicCpu:
    slowest_speed = switch_seconds = 0.0

    def __init__(self, device: Device) -> None:
        self._capacitance = device.capacitance
        self._speed_per_hertz = device.flops_per_cycle / device.flops_per_sample
        self._top_hertz = device.max_frequency_hertz
        self.top = ComputeStep(self._top_hertz, math.inf)
        self.top_speed = self.speed(self._top_hertz)

    def nearest(self, wanted: Setting) -> Setting:
        return Setting(min(wanted.frequency_hertz, self._top_hertz))

    def is_highest(self, hertz: float, knobs: Knobs = NO_KNOBS) -> bool:
        return hertz >= self._top_hertz * AT_LIMIT

    def speed(self, hertz: float, knobs: Knobs = NO_KNOBS) -> float:
        return hertz * self._speed_per_hertz

    def watts(self, hertz: float, knobs: Knobs = NO_KNOBS) -> float:
        """Above idle."""
        return self._capacitance * hertz**3

    def speed_worth(self, price_watts: float) -> float:
        """The speed at which one second saved costs `price_watts`, which is 2ςf³."""
        if price_watts >= 2 * self.watts(self._top_hertz):
            return self.top_speed
        return math.cbrt(price_watts / (2 * self._capacitance)) * self._speed_per_hertz

    def steps(self, samples: float, speed: float, hertz: float, knobs: Knobs) -> list[Step]:
        hertz = speed / self._speed_per_hertz
        return [(hertz if hertz < self._top_hertz else self._top_hertz, samples / speed, NO_KNOBS)]


class _Point(NamedTuple):
    hertz: float
    knobs: Knobs
    speed: float
    # Above idle.
    watts: float

    def step(self, seconds: float) -> ComputeStep:
        return ComputeStep(self.hertz, seconds, self.knobs)


# Points to run at, one after the other, and the seconds at each.
_Way: TypeAlias = list[tuple[_Point, float]]


class TableCpu:
    def __init__(
        self, points: tuple[OperatingPoint, ...], idle_watts: float, switch_seconds: float
    ) -> None:
        self.switch_seconds = switch_seconds
        table = [_Point(p[0], knobs_in(p), p[2], p[1] - idle_watts) for p in points]
        self._points = {point[:2]: point for point in table}
        self._speeds = _hull_speeds(points, idle_watts)
        cheapest = {point.speed: point for point in sorted(table, key=lambda p: -p.watts)}
        self._corners = [cheapest[speed] for speed in self._speeds]
        # The highest clock need not be the one that trains soonest.
        self.top = self._corners[-1].step(math.inf)
        self._highest = max(table, key=lambda point: (point.hertz, point.speed))
        self.slowest_speed, self.top_speed = self._speeds[0], self._speeds[-1]

    def nearest(self, wanted: Setting) -> Setting:
        return self._point_at(wanted.frequency_hertz, wanted[1:]).step(0.0).setting

    def is_highest(self, hertz: float, knobs: Knobs = NO_KNOBS) -> bool:
        return self._point_at(hertz, knobs) is self._highest

    def speed(self, hertz: float, knobs: Knobs = NO_KNOBS) -> float:
        return self._point_at(hertz, knobs).speed

    def watts(self, hertz: float, knobs: Knobs = NO_KNOBS) -> float:
        """Above idle."""
        return self._point_at(hertz, knobs).watts

    def speed_worth(self, price_watts: float) -> float:
        """The fastest point up to which one second saved costs at most `price_watts`."""
        for (*_, slow, slow_watts), (*_, fast, fast_watts) in pairwise(self._corners):
            if (fast_watts * slow - slow_watts * fast) / (fast - slow) > price_watts:
                return slow
        return self.top_speed

    def steps(self, samples: float, speed: float, hertz: float, knobs: Knobs) -> list[Step]:
        """The cheapest way to that mean speed, from the setting in force."""
        if not self.switch_seconds:
            return [(point.hertz, lasts, point.knobs) for point, lasts in self._mix(samples, speed)]
        present, seconds = self._point_at(hertz, knobs), samples / speed
        mix = self._mix(samples, samples / max(seconds - 2 * self.switch_seconds, _SAME * seconds))
        held = (present, mix[-1][0], self._mix(samples, speed)[-1][0])

        def lateness_and_joules(way: _Way) -> tuple[float, float]:
            late_seconds = sum(lasts for _, lasts in way) - seconds * (1 + _SAME)
            return max(late_seconds, 0), sum(point.watts * lasts for point, lasts in way)

        ways = (*([(point, samples / point.speed)] for point in held), mix, mix[::-1])
        best = min((self._with_switches(way, present) for way in ways), key=lateness_and_joules)
        return [(point.hertz, lasts, point.knobs) for point, lasts in best]

    def _with_switches(self, way: _Way, present: _Point) -> _Way:
        before = [present, *(point for point, _ in way)]
        return [
            (point, seconds + self.switch_seconds * (point is not last))
            for (point, seconds), last in zip(way, before, strict=False)
        ]

    def _mix(self, samples: float, speed: float) -> _Way:
        speed = min(max(speed, self.slowest_speed), self.top_speed)
        fast = bisect_left(self._speeds, speed * (1 - _SAME))
        if self._speeds[fast] <= speed * (1 + _SAME):
            return [(self._corners[fast], samples / speed)]
        share = (speed - self._speeds[fast - 1]) / (self._speeds[fast] - self._speeds[fast - 1])
        return [
            (self._corners[fast - 1], (1 - share) * samples / speed),
            (self._corners[fast], share * samples / speed),
        ]

    def _point_at(self, hertz: float, knobs: Knobs) -> _Point:
        """Or the nearest."""
        return self._points.get((hertz, knobs)) or min(
            self._points.values(), key=lambda p: _distance((p.hertz, *p.knobs), (hertz, *knobs))
        )


_table_cpu = lru_cache(maxsize=4096)(TableCpu)


def _distance(point: Knobs, wanted: Knobs) -> float:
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
