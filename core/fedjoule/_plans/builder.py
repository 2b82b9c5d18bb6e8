"""Complete the decisions that a policy's author gives into all the columns of a plan."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedjoule._errors import PolicyError
from fedjoule._model.columns import extremes
from fedjoule._model.cpu import (
    Schedule,
    cheapest_schedule,
    fastest_frequency_hertz,
    speed_at,
    steady_schedule,
    top_speed,
)
from fedjoule._model.scenario import Scenario
from fedjoule._plans.uploads import complete_bands, complete_uploads, upload_starts
from fedjoule._plans.workload import Workload
from fedjoule._types import Access, Floats, Indices

# The columns that have the shape (devices, 2).
TWO_STEPS = ("frequency_hertz", "compute_seconds", "operating_point")
_FLOAT = np.dtype(np.float64)


def as_floats(values: object, name: str) -> Floats:
    if type(values) is np.ndarray and values.dtype is _FLOAT:
        return values
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise PolicyError(f"{name} must be numbers in SI units, not {reprlib.repr(values)}")
    return array.astype(np.float64, copy=False)


def frozen_floats(values: object, name: str) -> Floats:
    """A read-only column, so that a policy that reuses its arrays cannot change a plan."""
    column = as_floats(values, name)
    if column.flags.writeable or not column.flags.owndata:
        column = column.copy(order="K")
        column.flags.writeable = False
    return column


def per_device(scenario: Scenario, values: ArrayLike, name: str) -> Floats:
    column, count = frozen_floats(values, name), len(scenario.devices)
    if column.shape == (count,):
        return column
    if column.ndim == 0:
        return np.full(count, column)
    raise PolicyError(
        f"{name} has the shape {column.shape}; give one number, or {count}: one for each device"
    )


def complete(
    load: Workload,
    access: Access,
    given: Mapping[str, ArrayLike | None],
    order: Sequence[str] | ArrayLike | None,
    pipelined: bool,
) -> dict[str, Any]:
    """The columns that `given` names, read-only. A device that sits out has zeros."""
    if not load.is_even and not (load.local_steps > 0).any():
        count = len(load.local_steps)
        return {name: np.zeros((count, 2) if name in TWO_STEPS else count) for name in given}
    job = load.job
    if not isinstance(load.rows, slice):
        given = {name: _of_trainers(load, values, name) for name, values in given.items()}
    frequency, compute, band, power, seconds, start, point = given.values()
    if point is None:
        training = complete_training(job, frequency, compute)
    else:
        training = _training_at_points(job, point, frequency, compute)
    band = complete_bands(
        job, access, None if band is None else per_device(job, band, "bandwidth_hertz")
    )
    seconds = None if seconds is None else per_device(job, seconds, "upload_seconds")
    power = None if power is None else per_device(job, power, "power_watts")
    power, seconds = complete_uploads(job, access, band, power, seconds)
    if start is None:
        trained = load.spread(training.seconds[:, 0] + training.seconds[:, 1])
        ready = load.ready_seconds(trained)[load.rows]
        turns = _order_of_trainers(load, order)
        start = upload_starts(job, access, ready, seconds, turns, pipelined)
    elif order is not None or pipelined:
        raise PolicyError("give upload_start_seconds, or order and pipelined, not both")
    else:
        start = per_device(job, start, "upload_start_seconds")
    decisions = (*training[:2], band, power, seconds, start, training.point)
    columns = [None if column is None else load.spread(column) for column in decisions]
    for column in columns:
        if column is not None:
            column.flags.writeable = False
    return dict(zip(given, columns, strict=True))


def _of_trainers(load: Workload, values: ArrayLike | None, name: str) -> ArrayLike | None:
    """A decision that was given for the whole fleet, for the devices that train."""
    if values is None:
        return None
    column = as_floats(values, name)
    if column.shape[:1] != load.local_steps.shape:
        column = per_device(load.scenario, column, name)
    return column[load.rows]


def _order_of_trainers(load: Workload, order: Sequence[str] | ArrayLike | None) -> Indices | None:
    if order is None:
        return None
    rows = order_rows(load.scenario, order, "order")
    if isinstance(load.rows, slice):
        return rows
    return load.rows.searchsorted(rows[load.local_steps[rows] > 0])


def complete_training(
    scenario: Scenario, frequency_hertz: ArrayLike | None, compute_seconds: ArrayLike | None
) -> Schedule:
    devices = scenario.devices
    if frequency_hertz is None:
        if compute_seconds is None:
            return steady_schedule(fastest_frequency_hertz(devices), scenario.min_compute_seconds)
        seconds = per_device(scenario, compute_seconds, "compute_seconds")
        if not extremes(seconds)[0] > 0:
            row = int((seconds > 0).argmin())
            raise PolicyError(
                f"device {devices.ids[row]!r}: compute_seconds is {seconds[row]:g}, "
                "but must be above zero"
            )
        return cheapest_schedule(devices, scenario.work_samples, seconds)
    frequency = frozen_floats(frequency_hertz, "frequency_hertz")
    if compute_seconds is not None and frequency.ndim == 2:
        steps = Schedule(frequency, frozen_floats(compute_seconds, "compute_seconds"))
        if not frequency.shape == steps.seconds.shape == (len(devices), 2):
            raise PolicyError(
                f"for two steps, frequency_hertz and compute_seconds both need the shape "
                f"({len(devices)}, 2), not {frequency.shape} and {steps.seconds.shape}"
            )
        return steps
    frequency = per_device(scenario, frequency, "frequency_hertz")
    if compute_seconds is not None:
        return steady_schedule(frequency, per_device(scenario, compute_seconds, "compute_seconds"))
    speed = speed_at(devices, frequency)
    if devices.is_measured.any():
        # With a finite time, the verifier can name the frequency that the table lacks.
        speed = np.where(np.isnan(speed), top_speed(devices), speed)
    return steady_schedule(frequency, scenario.work_samples / speed)


def _training_at_points(
    scenario: Scenario,
    operating_point: ArrayLike,
    frequency_hertz: ArrayLike | None,
    compute_seconds: ArrayLike | None,
) -> Schedule:
    """A device whose place is NaN goes by its frequency, or flat out."""
    devices, point = scenario.devices, frozen_floats(operating_point, "operating_point")
    shape = (len(devices), 2)
    if point.ndim < 2:
        point = per_device(scenario, point, "operating_point")
    elif not point.shape == np.shape(as_floats(compute_seconds, "compute_seconds")) == shape:
        raise PolicyError(
            f"for two steps, operating_point and compute_seconds both need the shape {shape}"
        )
    places = np.broadcast_to(point.reshape(len(devices), -1), shape)
    if frequency_hertz is None:
        frequency_hertz = fastest_frequency_hertz(devices)
    frequency = as_floats(frequency_hertz, "frequency_hertz")
    if frequency.shape != shape:
        frequency = per_device(scenario, frequency, "frequency_hertz")[:, None]
    frequency = np.broadcast_to(frequency, shape).copy()
    counts = (~np.isnan(devices.operating_points[:, :, 0])).sum(axis=1)
    rows, steps = np.nonzero(~np.isnan(places))
    named = places[rows, steps]
    if not (exists := (named >= 0) & (named < counts[rows]) & (named == named.round())).all():
        row, place = rows[exists.argmin()], named[exists.argmin()]
        raise PolicyError(
            f"device {devices.ids[row]!r}: operating_point is {place:g}, but it has "
            f"{counts[row]} points, counted from 0"
        )
    frequency[rows, steps] = devices.operating_points[rows, named.astype(np.intp), 0]
    if point.ndim == 2:
        return Schedule(frequency, frozen_floats(compute_seconds, "compute_seconds"), point)
    if compute_seconds is None:
        compute_seconds = scenario.work_samples / speed_at(devices, frequency[:, 0], point)
    seconds = per_device(scenario, compute_seconds, "compute_seconds")
    return steady_schedule(frequency[:, 0], seconds)._replace(point=places.copy())


def order_rows(scenario: Scenario, order: Sequence[str] | ArrayLike, name: str) -> Indices:
    ids, rows = scenario.devices.ids, np.asarray(order)
    if rows.ndim == 1 and rows.dtype.kind == "U":
        row_of = {device: row for row, device in enumerate(ids)}
        rows = np.array([row_of.get(device, -1) for device in rows.tolist()])
    if rows.dtype.kind not in "iu" or not np.array_equal(np.sort(rows, None), np.arange(len(ids))):
        raise PolicyError(
            f"{name} must list each device once, by id or by row, not {reprlib.repr(order)}"
        )
    return rows.astype(np.intp, copy=False).ravel()
