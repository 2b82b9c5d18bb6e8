"""How fast each CPU trains, and on what power above idle: the cubic law, or a measured table.

Work is counted in samples, and speed in samples a second.

Points that name further knobs may share a CPU frequency. A point is then given by its place in the
table too. Where that is NaN, or the point there has another frequency, the fastest one is meant.
"""

from typing import NamedTuple

import numpy as np

from fedjoule._fleet.devices import Fleet, names_knobs
from fedjoule._model.columns import blocks, remembered
from fedjoule._types import Bools, Floats, Indices

_SAME_FREQUENCY = 1e-9
# Fields of an operating point.
_POWER, _SPEED = 1, 2
_SAME_SPEED = 1e-9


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
    # The places of the points in their tables. None where no point names further knobs.
    point: Floats | None = None


def has_tables(fleet: Fleet) -> bool:
    """Whether any device is measured."""
    return fleet.operating_points.shape[1] > 0 and bool(fleet.is_measured.any())


@remembered
def lower_hull(fleet: Fleet) -> Hull:
    """The hulls of `fleet.is_measured`, read-only."""
    measured = _measured_rows(fleet)
    points, idle_watts = fleet.operating_points[measured], fleet.idle_power_watts[measured]
    count, width = points.shape[:2]
    vertices = np.empty((width + 1, 3, count))
    ends = [
        (rows, _wrap(points[rows], idle_watts[rows], vertices[:, :, rows]))
        for rows in blocks(count, width)
    ]
    vertices = vertices[: max((last for _, last in ends), default=0) + 1]
    for rows, last in ends:
        vertices[last + 1 :, :, rows] = vertices[last, :, rows]
    vertices.flags.writeable = False
    frequency, power, speed = vertices.transpose(1, 2, 0)
    return Hull(speed, power, frequency)


def fastest_frequency_hertz(fleet: Fleet) -> Floats:
    """The frequency that trains soonest. On a table it need not be the highest."""
    if not has_tables(fleet):
        return fleet.max_frequency_hertz
    frequency = fleet.max_frequency_hertz.copy()
    frequency[fleet.is_measured] = lower_hull(fleet).frequency_hertz[:, -1]
    return frequency


def highest_frequency_hertz(fleet: Fleet) -> Floats:
    frequency = fleet.max_frequency_hertz.copy()
    if (measured := fleet.is_measured).any():
        frequency[measured] = np.nanmax(fleet.operating_points[measured, :, 0], axis=1)
    return frequency


def speed_at(fleet: Fleet, frequency_hertz: Floats, point: Floats | None = None) -> Floats:
    """Each device's speed at its frequency; NaN where its table has no such point."""
    speed = frequency_hertz * fleet.flops_per_cycle / fleet.flops_per_sample
    if has_tables(fleet):
        speed[fleet.is_measured] = _look_up(fleet, frequency_hertz, point, _SPEED)
    return speed


def power_at(fleet: Fleet, frequency_hertz: Floats, point: Floats | None = None) -> Floats:
    """Each device's watts above idle at its frequency; NaN where its table has no such point."""
    power = fleet.capacitance * frequency_hertz * frequency_hertz * frequency_hertz
    if has_tables(fleet):
        measured = fleet.is_measured
        power[measured] = (
            _look_up(fleet, frequency_hertz, point, _POWER) - fleet.idle_power_watts[measured]
        )
    return power


def points_at(fleet: Fleet, frequency_hertz: Floats, point: Floats | None = None) -> Indices:
    """The place in each device's table of the point that is meant; -1 where it has none."""
    table, wanted = fleet.operating_points, frequency_hertz[:, None]
    matches = np.abs(table[:, :, 0] - wanted) <= _SAME_FREQUENCY * wanted
    rank = np.where(matches, table[:, :, _SPEED], -1.0)
    if point is not None:
        rank[matches & (np.arange(table.shape[1]) == point[:, None])] = np.inf
    return np.where(matches.any(axis=1), rank.argmax(axis=1), -1)


def switching_seconds(fleet: Fleet, schedule: Schedule) -> Floats:
    """The time at the start of each step in which a device changes its setting, and does not train.

    A device with two settings changes twice a round: there, and back for the next round.
    """
    changes = schedule.frequency_hertz[:, 0] != schedule.frequency_hertz[:, 1]
    if schedule.point is not None and names_knobs(fleet):
        first, second = (
            points_at(fleet, schedule.frequency_hertz[:, step], schedule.point[:, step])
            for step in range(2)
        )
        changes |= first != second
    return np.where(changes & (schedule.seconds > 0).all(axis=1), fleet.switch_seconds, 0.0)


def top_speed(fleet: Fleet) -> Floats:
    speed = fleet.max_frequency_hertz * fleet.flops_per_cycle / fleet.flops_per_sample
    if has_tables(fleet):
        speed[fleet.is_measured] = lower_hull(fleet).speed[:, -1]
    return speed


def cheapest_schedule(fleet: Fleet, work_samples: Floats, seconds: Floats | float) -> Schedule:
    """Do the work within `seconds` on the least energy, or flat out where that is too short."""
    cycles = fleet.flops_per_sample / fleet.flops_per_cycle * work_samples
    frequency = cycles / seconds
    np.minimum(frequency, fleet.max_frequency_hertz, out=frequency)
    schedule = steady_schedule(frequency, np.divide(cycles, frequency, out=cycles))
    if has_tables(fleet):
        measured, needed_speed = _measured_rows(fleet), work_samples / seconds
        if names_knobs(fleet) or fleet.switch_seconds.any():
            mix = _mix_or_hold(fleet, work_samples[measured], needed_speed[measured])
        else:
            mix = _mix_neighbours(lower_hull(fleet), work_samples[measured], needed_speed[measured])
        schedule.frequency_hertz[measured], schedule.seconds[measured] = mix[:2]
        if names_knobs(fleet):
            point = np.full_like(schedule.seconds, np.nan)
            point[measured] = mix.point
            return schedule._replace(point=point)
    return schedule


def steady_schedule(frequency_hertz: Floats, seconds: Floats) -> Schedule:
    """One frequency throughout. Column-major, since each step is read as a whole column."""
    shape = len(seconds), 2
    frequencies, steps = np.empty(shape, order="F"), np.empty(shape, order="F")
    frequencies[:], steps[:, 0], steps[:, 1] = frequency_hertz[:, None], seconds, 0.0
    return Schedule(frequencies, steps)


def _measured_rows(fleet: Fleet) -> Bools | slice:
    """A slice where it can be, since that copies nothing."""
    return slice(None) if fleet.is_measured.all() else fleet.is_measured


def _wrap(points: Floats, idle_watts: Floats, vertices: Floats) -> int:
    """Fill `vertices` by gift wrapping all tables at once, and return the last index used."""
    # Devices go on the last axis, along which NumPy is quick.
    table = points.T.copy()
    table[_POWER] -= idle_watts
    _, power, speed = table
    flat, place = table.reshape(3, -1), np.arange(speed.size).reshape(speed.shape)
    vertices[0], last = 0.0, 0
    while (ahead := speed > vertices[last, _SPEED]).any():
        run = np.where(ahead, speed - vertices[last, _SPEED], np.nan)
        slope = (power - vertices[last, _POWER]) / run
        chosen = (place * (slope == np.fmin.reduce(slope))).max(axis=0)
        vertices[last + 1] = np.where(ahead.any(axis=0), flat.take(chosen, axis=1), vertices[last])
        last += 1
    return last


def _mix_or_hold(fleet: Fleet, work_samples: Floats, needed_speed: Floats) -> Schedule:
    """The cheaper of a mix, with its two switches, and the best single point that is fast enough.

    That point need not be on the hull.
    """
    measured, hull = _measured_rows(fleet), lower_hull(fleet)
    table, switch = fleet.operating_points[measured], fleet.switch_seconds[measured]
    speed, watts = table[:, :, _SPEED], table[:, :, _POWER] - fleet.idle_power_watts[measured, None]
    rows, top = np.arange(len(table))[:, None], hull.speed[:, -1]

    training_seconds = work_samples / needed_speed - 2 * switch
    mix_speed = work_samples / np.maximum(training_seconds, work_samples / top)
    # A hull of speeds in place of frequencies, so that the mix gives its corners' speeds.
    corners, seconds, _ = _mix_neighbours(
        hull._replace(frequency_hertz=hull.speed), work_samples, mix_speed
    )
    at_corner = speed[:, None, :] == corners[:, :, None]
    point = np.where(at_corner, watts[:, None, :], np.inf).argmin(axis=2)
    seconds = seconds + np.where((seconds > 0).all(axis=1), switch, 0.0)[:, None]

    is_enough = speed >= np.minimum(needed_speed, top)[:, None] * (1 - _SAME_SPEED)
    single = np.where(is_enough, watts / speed, np.inf).argmin(axis=1)[:, None]
    single_seconds = work_samples[:, None] / speed[rows, single]
    single_joules = (watts[rows, single] * single_seconds)[:, 0]
    holds = (single_joules <= (watts[rows, point] * seconds).sum(axis=1))[:, None]
    point = np.where(holds, single, point)
    seconds = np.where(holds, single_seconds * [1.0, 0.0], seconds)
    return Schedule(table[rows, point, 0], seconds, point.astype(np.float64))


def _mix_neighbours(hull: Hull, work_samples: Floats, needed_speed: Floats) -> Schedule:
    rows = np.arange(len(work_samples))
    # Slower than the first vertex is that vertex, then idle.
    speed = np.clip(needed_speed, hull.speed[:, 1], hull.speed[:, -1])
    fast = (hull.speed < speed[:, None]).sum(axis=1)
    slow = np.maximum(fast - 1, 1)
    slow_speed = hull.speed[rows, slow]
    gap = hull.speed[rows, fast] - slow_speed
    fast_share = np.divide(speed - slow_speed, gap, out=np.zeros_like(gap), where=gap > 0)
    return Schedule(
        np.array([hull.frequency_hertz[rows, slow], hull.frequency_hertz[rows, fast]]).T,
        (np.array([1 - fast_share, fast_share]) * (work_samples / speed)).T,
    )


def _look_up(fleet: Fleet, frequency_hertz: Floats, point: Floats | None, field: int) -> Floats:
    """One field of each measured device's point at its frequency, or NaN."""
    measured = _measured_rows(fleet)
    if names_knobs(fleet):
        place = points_at(fleet, frequency_hertz, point)
        values = fleet.operating_points[np.arange(len(fleet)), place, field]
        return np.where(place < 0, np.nan, values)[measured]
    points, wanted = fleet.operating_points[measured], frequency_hertz[measured]
    found = np.empty(len(points))
    for rows in blocks(*points.shape[:2]):
        distance = np.abs(np.subtract(points[rows, :, 0].T, wanted[rows], order="C"))
        matches = distance <= _SAME_FREQUENCY * wanted[rows]
        found[rows] = np.fmax.reduce(np.where(matches, points[rows, :, field].T.copy(), np.nan))
    return found
