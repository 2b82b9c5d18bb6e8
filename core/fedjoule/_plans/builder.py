"""Complete the decisions that a policy's author gives into all the columns of a plan."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedjoule._errors import PolicyError
from fedjoule._model.cpu import (
    Schedule,
    cheapest_schedule,
    fastest_frequency_hertz,
    speed_at,
    steady_schedule,
    top_speed,
)
from fedjoule._model.noma import nats_per_hertz, shortest_upload_seconds
from fedjoule._model.radio import has_power_floor, link_rate_bps, power_for_rate_watts
from fedjoule._model.scenario import Scenario
from fedjoule._plans.workload import Workload
from fedjoule._types import Access, Floats, Indices

# The columns that have the shape (devices, 2).
TWO_STEPS = ("frequency_hertz", "compute_seconds", "operating_point")


def as_floats(values: object, name: str) -> Floats:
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
    frequency, compute, band, power, seconds, start, point = (
        _of_trainers(load, values, name) for name, values in given.items()
    )
    if point is None:
        training = complete_training(job, frequency, compute)
    else:
        training = _training_at_points(job, point, frequency, compute)
    band = complete_bands(job, access, band)
    power, seconds = complete_uploads(job, access, band, power, seconds)
    if start is None:
        trained = load.spread(training.seconds[:, 0] + training.seconds[:, 1])
        ready = load.ready_seconds(trained)[load.rows]
        start = upload_starts(access, ready, seconds, _order_of_trainers(load, order), pipelined)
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
    if values is None or isinstance(load.rows, slice):
        return values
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
        if not seconds.min() > 0:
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


def complete_bands(scenario: Scenario, access: Access, bandwidth_hertz: ArrayLike | None) -> Floats:
    if bandwidth_hertz is None:
        sharers = len(scenario.devices) if access == "fdma" else 1
        bandwidth_hertz = scenario.channel.bandwidth_hertz / sharers
    return per_device(scenario, bandwidth_hertz, "bandwidth_hertz")


def complete_uploads(
    scenario: Scenario,
    access: Access,
    band_hertz: Floats,
    power_watts: ArrayLike | None,
    upload_seconds: ArrayLike | None,
) -> tuple[Floats, Floats]:
    """The powers and the upload times."""
    devices, channel = scenario.devices, scenario.channel
    noise_watts_per_hertz = channel.noise_watts / channel.bandwidth_hertz
    if upload_seconds is None:
        power = devices.max_power_watts
        if power_watts is not None:
            power = per_device(scenario, power_watts, "power_watts")
        if access == "noma":
            at_power = replace(scenario, devices=replace(devices, max_power_watts=power))
            return power, np.full(len(devices), shortest_upload_seconds(at_power))
        rate_bps = link_rate_bps(devices, power, band_hertz, band_hertz * noise_watts_per_hertz)
        return power, devices.update_bits / rate_bps
    seconds = per_device(scenario, upload_seconds, "upload_seconds")
    if power_watts is not None:
        return per_device(scenario, power_watts, "power_watts"), seconds
    rate_bps = devices.update_bits / seconds
    if access == "noma":
        power = _one_order_powers(scenario, rate_bps)
    else:
        noise_watts = band_hertz * noise_watts_per_hertz
        power = power_for_rate_watts(devices, rate_bps, band_hertz, noise_watts)
    if has_power_floor(devices):
        power = np.maximum(power, devices.min_power_watts)
    return power, seconds


def upload_starts(
    access: Access,
    trained_seconds: Floats,
    upload_seconds: Floats,
    order: Indices | None,
    pipelined: bool,
) -> Floats:
    """The earliest starts that the access scheme allows."""
    if access != "tdma":
        if order is not None or pipelined:
            raise PolicyError(f"order and pipelined are for TDMA; {access.upper()} has no turns")
        if access == "fdma":
            return trained_seconds
        return np.full(len(trained_seconds), trained_seconds.max())
    rows = slice(None) if order is None else order
    queue = np.empty(len(upload_seconds))
    queue[0], queue[1:] = 0.0 if pipelined else trained_seconds.max(), upload_seconds[rows][:-1]
    queue.cumsum(out=queue)
    if pipelined:
        # A device that is not ready holds up all those behind it.
        queue += np.maximum.accumulate(trained_seconds[rows] - queue)
    if order is None:
        return queue
    starts = np.empty_like(queue)
    starts[rows] = queue
    return starts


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


def _one_order_powers(scenario: Scenario, rate_bps: Floats) -> Floats:
    """Decode the cheapest link first. That costs least, but pays no heed to power caps."""
    devices = scenario.devices
    last_first = np.argsort(devices.amplifier_efficiency * devices.gain)
    nats = nats_per_hertz(scenario, rate_bps)[last_first]
    snr = np.empty_like(nats)
    snr[last_first] = np.exp(nats.cumsum() - nats) * np.expm1(nats)
    return snr * scenario.channel.noise_watts / devices.gain
