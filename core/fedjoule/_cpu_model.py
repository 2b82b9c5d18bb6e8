"""How fast each CPU trains, and on what power above idle: the cubic law, or a measured table.

Work is counted in samples, and speed in samples a second.
"""

from typing import NamedTuple

import numpy as np

from fedjoule._fleet import Fleet
from fedjoule._types import Floats

_SAME_FREQUENCY = 1e-9


class Hull(NamedTuple):
    """The lower convex hull of power above idle against speed, one row per measured device.

    Column 0 is idle: speed, power and frequency zero. Speeds rise from there, and a short row
    repeats its fastest point. The cheapest way to any mean speed mixes two neighbours.
    """

    speed: Floats
    power_watts: Floats
    frequency_hertz: Floats


class Schedule(NamedTuple):
    """Two steps for each device, the slower first. An unused step lasts zero seconds."""

    frequency_hertz: Floats
    seconds: Floats


def lower_hull(fleet: Fleet) -> Hull:
    """The hulls of `fleet.is_measured`, by gift wrapping all of them at once."""
    measured = fleet.is_measured
    frequency, power, speed = np.moveaxis(fleet.operating_points[measured], 2, 0)
    power = power - fleet.idle_power_watts[measured, None]
    points = np.stack([speed, power, frequency])
    rows = np.arange(len(speed))
    vertices = [np.zeros((3, len(speed)))]
    while (ahead := speed > vertices[-1][0, :, None]).any():
        last = vertices[-1]
        slope = np.full(speed.shape, np.inf)
        np.divide(power - last[1, :, None], speed - last[0, :, None], out=slope, where=ahead)
        vertices.append(np.where(ahead.any(axis=1), points[:, rows, slope.argmin(axis=1)], last))
    return Hull(*np.stack(vertices, axis=2))


def fastest_frequency_hertz(fleet: Fleet) -> Floats:
    """The frequency that trains soonest. On a table it need not be the highest."""
    if not fleet.is_measured.any():
        return fleet.max_frequency_hertz
    frequency = fleet.max_frequency_hertz.copy()
    frequency[fleet.is_measured] = lower_hull(fleet).frequency_hertz[:, -1]
    return frequency


def highest_frequency_hertz(fleet: Fleet) -> Floats:
    frequency = fleet.max_frequency_hertz.copy()
    if (measured := fleet.is_measured).any():
        frequency[measured] = np.nanmax(fleet.operating_points[measured, :, 0], axis=1)
    return frequency


def speed_at(fleet: Fleet, frequency_hertz: Floats) -> Floats:
    """Each device's speed at its frequency; NaN where its table has no such point."""
    speed = frequency_hertz * fleet.flops_per_cycle / fleet.flops_per_sample
    if fleet.is_measured.any():
        speed[fleet.is_measured] = _look_up(fleet, frequency_hertz)[:, 2]
    return speed


def power_at(fleet: Fleet, frequency_hertz: Floats) -> Floats:
    """Each device's watts above idle at its frequency; NaN where its table has no such point."""
    power = fleet.capacitance * frequency_hertz * frequency_hertz * frequency_hertz
    if (measured := fleet.is_measured).any():
        power[measured] = _look_up(fleet, frequency_hertz)[:, 1] - fleet.idle_power_watts[measured]
    return power


def top_speed(fleet: Fleet) -> Floats:
    return speed_at(fleet, fastest_frequency_hertz(fleet))


def cheapest_schedule(fleet: Fleet, work_samples: Floats, seconds: Floats | float) -> Schedule:
    """Do the work within `seconds` on the least energy, or flat out where that is too short."""
    needed_speed = work_samples / seconds
    hertz_per_speed = fleet.flops_per_sample / fleet.flops_per_cycle
    frequency = np.minimum(needed_speed * hertz_per_speed, fleet.max_frequency_hertz)
    schedule = steady_schedule(frequency, work_samples * hertz_per_speed / frequency)
    if (measured := fleet.is_measured).any():
        mix = _mix_neighbours(lower_hull(fleet), work_samples[measured], needed_speed[measured])
        schedule.frequency_hertz[measured], schedule.seconds[measured] = mix
    return schedule


def steady_schedule(frequency_hertz: Floats, seconds: Floats) -> Schedule:
    """One frequency throughout. Column-major, since each step is read as a whole column."""
    return Schedule(
        np.stack([frequency_hertz, frequency_hertz]).T,
        np.stack([seconds, np.zeros_like(seconds)]).T,
    )


def _mix_neighbours(hull: Hull, work_samples: Floats, needed_speed: Floats) -> Schedule:
    rows = np.arange(len(work_samples))
    # Slower than the first vertex is that vertex, then idle.
    speed = np.clip(needed_speed, hull.speed[:, 1], hull.speed[:, -1])
    fast = (hull.speed < speed[:, None]).sum(axis=1)
    slow = np.maximum(fast - 1, 1)
    gap = hull.speed[rows, fast] - hull.speed[rows, slow]
    fast_share = np.divide(
        speed - hull.speed[rows, slow], gap, out=np.zeros_like(gap), where=gap > 0
    )
    return Schedule(
        np.stack([hull.frequency_hertz[rows, slow], hull.frequency_hertz[rows, fast]], axis=1),
        np.stack([1 - fast_share, fast_share], axis=1) * (work_samples / speed)[:, None],
    )


def _look_up(fleet: Fleet, frequency_hertz: Floats) -> Floats:
    points = fleet.operating_points[fleet.is_measured]
    wanted = frequency_hertz[fleet.is_measured, None]
    matches = np.abs(points[:, :, 0] - wanted) <= _SAME_FREQUENCY * wanted
    found = points[np.arange(len(points)), matches.argmax(axis=1)]
    return np.where(matches.any(axis=1)[:, None], found, np.nan)
