"""Check a plan against the physics and the limits of its scenario, in O(K log K) at worst."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from numbers import Real

import numpy as np

from fedjoule._errors import InputError
from fedjoule._fleet.devices import sharing
from fedjoule._model.columns import extremes, is_all
from fedjoule._model.cpu import Schedule, has_tables, speed_at, switching_seconds
from fedjoule._model.noma import cell_loads, overloaded_group
from fedjoule._model.radio import has_power_floor, link_rate_bps
from fedjoule._model.scenario import cell_at
from fedjoule._plans.app_config import config_complaint
from fedjoule._plans.builder import TWO_STEPS
from fedjoule._plans.plan import DECISIONS, Plan, step_of, workload
from fedjoule._types import ACCESS_SCHEMES, COMPRESSIONS, Bools, Floats

# Relative. It lets a numerical solver's last digits pass, and nothing that a device could notice.
_TOLERANCE = 1e-7
_OVER = 1 + _TOLERANCE
_BOUND_TOLERANCE = 1e-6
_CLOCK_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_GROUP_NAMES_SHOWN = 4
_MOST_STEPS = 1e9
# A wired device has zeros for these.
_RADIO_DECISIONS = ("bandwidth_hertz", "power_watts")


@dataclass(frozen=True)
class Violation:
    """One broken `constraint`. `device` is None where the plan as a whole is at fault.

    `excess` is how far the limit is passed, in the SI unit that `message` uses. It is NaN for a
    value that is malformed.
    """

    device: str | None
    constraint: str
    excess: float
    message: str

    def __str__(self) -> str:
        return self.message


def verify(plan: Plan, *, limit: int | None = None) -> list[Violation]:
    """What is wrong with `plan`, up to `limit` violations. A sound plan gives an empty list."""
    if not isinstance(plan, Plan):
        raise InputError(f"expected a Plan, not {type(plan).__name__}")
    with np.errstate(all="ignore"):
        for stage in _stages(plan):
            if violations := list(islice(stage, limit)):
                return violations
    return []


def is_well_formed(plan: Plan) -> bool:
    """Whether its columns have their shapes, so that its figures can be worked out."""
    return next(_shapes(plan), None) is None


def _stages(plan: Plan) -> Iterator[Iterator[Violation]]:
    """Each stage relies on those before it."""
    yield _shapes(plan)
    yield chain(_steps(plan), _bytes(plan), _config(plan))
    trainers = _trainers(plan)
    yield chain(_sitting_out(plan), _values(trainers))
    links = _sharing(trainers) if trainers.scenario.is_one_cell else _cells_and_wires(trainers)
    yield chain(_training(trainers), _radio(trainers), links, _timing(plan))
    yield _certificate(plan)


def _trainers(plan: Plan) -> Plan:
    """The part of the devices that train, with their work and update sizes as their specs."""
    load = workload(plan)
    if load.job is plan.scenario:
        return plan
    columns = {name: getattr(plan, name)[load.rows] for name in DECISIONS}
    if plan.operating_point is not None:
        columns["operating_point"] = plan.operating_point[load.rows]
    return Plan(scenario=replace(load.job, history=()), access=plan.access, **columns)


def _shapes(plan: Plan) -> Iterator[Violation]:
    if not isinstance(plan.access, str) or plan.access not in ACCESS_SCHEMES:
        text = f"access is {plan.access!r}, not one of {', '.join(ACCESS_SCHEMES)}"
        yield _violation(None, "access", np.nan, text)
    count = len(plan.scenario.devices)
    if not isinstance(plan.compression, str) or plan.compression not in COMPRESSIONS:
        text = f"compression is {plan.compression!r}, not one of {', '.join(COMPRESSIONS)}"
        yield _violation(None, "compression", np.nan, text)
    if not (plan.config is None or (isinstance(plan.config, tuple) and len(plan.config) == count)):
        yield _violation(None, "shape", np.nan, f"config is not a tuple of {count} dicts")
    if (order := plan.download_order) is not None and not (
        isinstance(order, np.ndarray)
        and order.dtype.kind in "iu"
        and order.shape == (count,)
        and np.array_equal(np.sort(order), np.arange(count))
    ):
        yield _violation(None, "shape", np.nan, "download_order does not list each row once")
    optional = ("budget_bits", "operating_point", "cell_price_watts")
    given = [name for name in optional if getattr(plan, name) is not None]
    for name in (*DECISIONS, "local_steps", *given):
        column = getattr(plan, name)
        shape = (count, 2) if name in TWO_STEPS else (count,)
        if not (isinstance(column, np.ndarray) and column.dtype.kind in "fiu"):
            yield _violation(None, "shape", np.nan, f"{name} is not an array of numbers")
        elif column.shape != shape:
            text = f"{name} has the shape {column.shape}, not {shape}"
            yield _violation(None, "shape", np.nan, text)


def _steps(plan: Plan) -> Iterator[Violation]:
    if not (isinstance(plan.work_correction, float | Real) and 0 <= plan.work_correction <= 1):
        text = f"work_correction is {plan.work_correction!r}, but must be from 0 to 1"
        yield _violation(None, "work-correction", np.nan, text)
    if workload(plan).is_even:
        return
    steps = plan.local_steps
    for row in _rows(~((steps >= 0) & (steps <= _MOST_STEPS))):
        fault = "negative" if steps[row] < 0 else "out of range"
        text = f"its local_steps of {steps[row]:g} are {fault}; give from 0 to {_MOST_STEPS:g}"
        yield _violation(plan.scenario.devices.ids[row], "local-steps", np.nan, text)
    if not steps.any():
        text = "everyone sits out: local_steps is 0 for every device, and at least one must train"
        yield _violation(None, "local-steps", np.nan, text)


def _bytes(plan: Plan) -> Iterator[Violation]:
    scenario, budget = plan.scenario, plan.budget_bits
    if scenario.compression not in (None, plan.compression):
        text = f"it has {plan.compression!r}, but the scenario asks for {scenario.compression!r}"
        yield _violation(None, "compression", np.nan, text)
    if budget is None:
        return
    ids, sends = scenario.devices.ids, plan.local_steps > 0
    for row in _rows(sends & ~(budget > 0)):
        text = f"update_bits is {budget[row]:g}, but must be above zero"
        yield _violation(ids[row], "bits", np.nan, text)
    if plan.compression != "auto":
        size = workload(plan).transfers.update_bits
        for row in _rows(sends & (budget > 0) & (size > budget * _OVER)):
            text = (
                "its update takes {} bits, above its budget of {} by {}; "
                'only compression = "auto" keeps to a budget'
            )
            yield _over(ids[row], "bits", size[row], budget[row], text)


def _config(plan: Plan) -> Iterator[Violation]:
    for device, table in zip(plan.scenario.devices.ids, plan.config or (), strict=False):
        if text := config_complaint(table):
            yield _violation(device, "config", np.nan, text)


def _sitting_out(plan: Plan) -> Iterator[Violation]:
    if isinstance(workload(plan).rows, slice):
        return
    times = np.c_[plan.compute_seconds, plan.upload_seconds, plan.upload_start_seconds]
    is_idle = (times == 0).all(axis=1) & np.isfinite(plan.power_watts)
    for row in _rows((plan.local_steps == 0) & ~is_idle):
        text = "it sits out, so its times must all be zero"
        yield _violation(plan.scenario.devices.ids[row], "local-steps", np.nan, text)


def _values(plan: Plan) -> Iterator[Violation]:
    for name in DECISIONS:
        column = getattr(plan, name)
        if name in _RADIO_DECISIONS and not plan.scenario.is_one_cell:
            column = np.where(plan.scenario.devices.is_wired & (column == 0), 1.0, column)
        may_be_zero = name in ("compute_seconds", "upload_start_seconds")
        least, most = extremes(column)
        if (least >= 0 if may_be_zero else least > 0) and most < np.inf:
            continue
        sound = ((column >= 0) if may_be_zero else (column > 0)) & np.isfinite(column)
        wanted = "zero or more" if may_be_zero else "above zero"
        for row in _rows(~sound.reshape(len(column), -1).all(axis=1)):
            value = np.extract(~sound[row], column[row])[0]
            text = f"{name} is {value:g}, but must be finite and {wanted}"
            yield _violation(plan.scenario.devices.ids[row], "value", np.nan, text)
        # Later columns are often worked out from this one, so their faults would be echoes.
        return


def _training(plan: Plan) -> Iterator[Violation]:
    devices = plan.scenario.devices
    done_samples, switching = np.zeros(len(devices)), None
    if not is_all(devices.switch_seconds, 0.0):
        schedule = Schedule(plan.frequency_hertz, plan.compute_seconds, plan.operating_point)
        switching = switching_seconds(devices, schedule)
    for step in range(2):
        frequency, seconds = plan.frequency_hertz[:, step], plan.compute_seconds[:, step]
        if step and is_all(seconds, 0.0):
            break
        speed = speed_at(devices, *step_of(plan, step))
        too_fast = frequency > devices.max_frequency_hertz * _OVER
        if has_tables(devices):
            too_fast &= ~devices.is_measured
            yield from _missing_frequencies(plan, frequency, np.isnan(speed) & (seconds > 0))
            speed[seconds == 0] = 0.0
        for row in _rows(too_fast):
            if seconds[row] > 0:
                text = "its frequency is {} Hz, above its maximum of {} Hz by {} Hz"
                cap = devices.max_frequency_hertz[row]
                yield _over(devices.ids[row], "frequency", frequency[row], cap, text)
        done_samples += speed * (seconds if switching is None else (seconds - switching).clip(0))
    # Not the scenario's cached column, which a policy could have written to.
    work_samples = plan.scenario.local_steps * devices.samples
    for row in _rows(work_samples > done_samples * _OVER):
        text = "it must train on {} samples a round, but gets through {}: {} too few"
        yield _over(devices.ids[row], "work", work_samples[row], done_samples[row], text)


def _missing_frequencies(plan: Plan, frequency: Floats, missing: Bools) -> Iterator[Violation]:
    devices = plan.scenario.devices
    for row in _rows(missing):
        table = sorted({point.frequency_hertz for point in devices[row].operating_points})
        distance = min((abs(frequency[row] - hertz) for hertz in table), default=np.nan)
        text = (
            f"it has no operating point at {frequency[row]:.10g} Hz, the nearest being "
            f"{distance:.6g} Hz away; it has {', '.join(f'{hertz:.10g}' for hertz in table)}"
        )
        yield _violation(devices.ids[row], "frequency", distance, text)


def _radio(plan: Plan) -> Iterator[Violation]:
    devices, links = plan.scenario.devices, plan.scenario.links
    power, rate = plan.power_watts, plan.rate_bps
    for row in _rows(power > devices.max_power_watts * _OVER):
        text = "its power is {} W, above its maximum of {} W by {} W"
        yield _over(devices.ids[row], "power", power[row], devices.max_power_watts[row], text)
    for row in _rows(devices.min_power_watts > power * _OVER) if has_power_floor(devices) else ():
        text = "its minimum power is {} W, above its power of {} W by {} W"
        yield _over(devices.ids[row], "power", devices.min_power_watts[row], power[row], text)
    if plan.access == "noma":
        # What the channel carries is checked for groups, of which a device alone is one.
        ceiling = devices.max_rate_bps
    else:
        noise_watts = plan.bandwidth_hertz * (links.noise_watts / links.bandwidth_hertz)
        ceiling = link_rate_bps(devices, power, plan.bandwidth_hertz, noise_watts)
    for row in _rows(rate > ceiling * _OVER):
        if ceiling[row] == devices.max_rate_bps[row]:
            name, text = "top-rate", "it sends at {} bit/s, above its top rate of {} by {} bit/s"
        else:
            name, text = "rate", "it sends at {} bit/s, but its power carries {}: {} bit/s too much"
        yield _over(devices.ids[row], name, rate[row], ceiling[row], text)


def _cells_and_wires(plan: Plan) -> Iterator[Violation]:
    """All cells are screened at once, and each suspect is then checked as a plan of its own."""
    devices, groups = plan.scenario.devices, sharing(plan.scenario.devices)
    if devices.is_wired.any():
        for row in _rows(devices.is_wired & (devices.max_rate_bps > plan.rate_bps * _OVER)):
            text = "its wire runs at {} bit/s, but it sends at {}: {} bit/s too slow"
            top_bps = devices.max_rate_bps[row]
            yield _over(devices.ids[row], "wired", top_bps, plan.rate_bps[row], text)
        for row in _rows(devices.is_wired & (plan.bandwidth_hertz > 0)):
            text = f"it is wired, but has a band of {plan.bandwidth_hertz[row]:.7g} Hz"
            yield _violation(devices.ids[row], "wired", plan.bandwidth_hertz[row], text)
    suspects = _rows(_suspect_groups(plan)[: len(groups.cell_numbers)])
    cell_rows = groups.cell_rows() if suspects else []
    for group in suspects:
        name, rows, cell = cell_at(plan.scenario, cell_rows[group])
        columns = {each: getattr(plan, each)[rows] for each in DECISIONS}
        place = f"the cell {name!r}" if name else "the cell of [channel]"
        for violation in _sharing(Plan(scenario=cell, access=plan.access, **columns)):
            yield replace(violation, message=f"{violation.message}, in {place}")


def _suspect_groups(plan: Plan) -> Bools:
    """True for every group in which `_sharing` could find a fault."""
    groups = sharing(plan.scenario.devices)
    share, cells = (plan.bandwidth_hertz / plan.scenario.links.bandwidth_hertz), groups.segments
    if plan.access == "fdma":
        return groups.sum(share) > 1 + _TOLERANCE / 2
    is_odd = np.zeros(groups.count, dtype=bool)
    is_odd[groups.group[share > 1 + _TOLERANCE / 2]] = True
    if plan.access == "noma":
        loads = cell_loads(plan.scenario, plan.power_watts, plan.rate_bps)
        is_odd[groups.group[share < 1 - _TOLERANCE / 2]] = True
        return is_odd | ~(loads <= 1 + _TOLERANCE / 2)
    for is_sorted in (False, True):
        rows = groups.grouped(plan.upload_start_seconds.argsort() if is_sorted else None)
        start, seconds = plan.upload_start_seconds[rows], plan.upload_seconds[rows]
        is_early = np.zeros(len(start), dtype=bool)
        is_early[1:] = start[1:] < (start + seconds / _OVER)[:-1] * (1 - _CLOCK_ROUNDING)
        is_early[cells.starts] = False
        if not is_early.any():
            return is_odd
    suspects: Bools = is_odd | np.logical_or.reduceat(is_early, cells.starts)
    return suspects


def _sharing(plan: Plan) -> Iterator[Violation]:
    """Within one cell."""
    ids, whole_hertz = plan.scenario.devices.ids, plan.scenario.channel.bandwidth_hertz
    band = plan.bandwidth_hertz
    if plan.access == "fdma":
        if band.sum() > whole_hertz * _OVER:
            text = "the bands add up to {} Hz, above the channel's {} Hz by {} Hz"
            yield _over(None, "bandwidth", band.sum(), whole_hertz, text)
        return
    for row in _rows(band > whole_hertz * _OVER):
        text = "its band is {} Hz, above the channel's {} Hz by {} Hz"
        yield _over(ids[row], "bandwidth", band[row], whole_hertz, text)
    if plan.access == "tdma":
        yield from _overlaps(plan)
        return
    for row in _rows(band < whole_hertz / _OVER):
        text = "NOMA uses the whole {} Hz, but its band is {} Hz: {} Hz too narrow"
        yield _over(ids[row], "bandwidth", whole_hertz, band[row], text)
    yield from _overload(plan)


def _overlaps(plan: Plan) -> Iterator[Violation]:
    ids, start, seconds = plan.scenario.devices.ids, plan.upload_start_seconds, plan.upload_seconds
    if not np.count_nonzero(start[1:] < (start + seconds)[:-1] * (1 - _CLOCK_ROUNDING)):
        return
    order = np.lexsort((seconds, start))
    start, seconds = start[order], seconds[order]
    # Lenient by a share of each slot, not of the round, so small overlaps cannot add up.
    end = (start + seconds / _OVER) * (1 - _CLOCK_ROUNDING)
    busy_until = np.maximum.accumulate(end)
    for place in _rows(start[1:] < busy_until[:-1]):
        holder = int(busy_until.searchsorted(busy_until[place]))
        held_until, other = start[holder] + seconds[holder], ids[order[holder]]
        text = (
            f"its slot starts at {start[place + 1]:.7g} s, but that of {other!r} runs until "
            f"{held_until:.7g} s: {held_until - start[place + 1]:.4g} s too early"
        )
        yield _violation(ids[order[place + 1]], "overlap", held_until - start[place + 1], text)


def _overload(plan: Plan) -> Iterator[Violation]:
    """All devices are taken to send at once, which is the worst case for any other timing."""
    group = overloaded_group(plan.scenario, plan.power_watts, plan.rate_bps, _OVER)
    if group is None:
        return
    rows, load = group
    ids, rate_bps = plan.scenario.devices.ids, float(plan.rate_bps[rows].sum())
    names = ", ".join(repr(ids[row]) for row in rows[:_GROUP_NAMES_SHOWN])
    if len(rows) > _GROUP_NAMES_SHOWN:
        names += f" and {len(rows) - _GROUP_NAMES_SHOWN} more"
    excess = rate_bps * (1 - 1 / load)
    text = (
        f"the group of {names} sends at {rate_bps:.7g} bit/s, but its powers carry "
        f"{rate_bps / load:.7g}: {excess:.4g} bit/s too much"
    )
    yield _violation(ids[rows[0]], "rate", excess, text)


def _timing(plan: Plan) -> Iterator[Violation]:
    scenario, start = plan.scenario, plan.upload_start_seconds
    ids = scenario.devices.ids
    ready, downloads_end = plan.ready_seconds, workload(plan).downloads_end_seconds
    for row in _rows(ready > start * _OVER):
        text = "it trains until {} s, but uploads from {} s: {} s too early"
        if ready[row] == np.broadcast_to(downloads_end, len(ids))[row]:
            text = "downloads hold the link until {} s, but it uploads from {} s: {} s too early"
        yield _over(ids[row], "order", ready[row], start[row], text)
    if not plan.duration_seconds <= scenario.deadline_seconds * _OVER:
        last = ids[int((start + plan.upload_seconds).argmax())]
        text = "its upload ends the run at {} s, after the deadline of {} s by {} s"
        yield _over(last, "deadline", plan.duration_seconds, scenario.deadline_seconds, text)


def _certificate(plan: Plan) -> Iterator[Violation]:
    bound = plan.lower_bound_joules
    if bound is not None and bound > plan.objective_joules * (1 + _BOUND_TOLERANCE):
        text = "the lower bound is {} J, above the plan's own objective of {} J by {} J"
        yield _over(None, "lower-bound", bound, plan.objective_joules, text)


def _rows(broken: Bools) -> list[int]:
    rows: list[int] = broken.nonzero()[0].tolist()
    return rows


def _over(device: str | None, constraint: str, value: float, limit: float, text: str) -> Violation:
    """`text` has places for the value, the limit and the excess."""
    text = text.format(f"{value:.7g}", f"{limit:.7g}", f"{value - limit:.4g}")
    return _violation(device, constraint, value - limit, text)


def _violation(device: str | None, constraint: str, excess: float, text: str) -> Violation:
    place = "plan" if device is None else f"device {device!r}"
    return Violation(device, constraint, float(excess), f"{place} [{constraint}]: {text}")
