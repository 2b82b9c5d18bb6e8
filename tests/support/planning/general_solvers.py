"""The access schemes written out for Clarabel. Nothing here comes from our own solvers.

Each gives the least objective of the whole run, infinity where there is no plan, or None if
Clarabel gives up.
"""

import math
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np

_TOLERANCES = {"tol_feas": 1e-10, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}


def pipelined_joules(scenario, order):
    """With the slots in this order of rows."""
    count, period = len(order), scenario.period_seconds
    nats, snr_per_watt = _links(scenario)
    starts, slots, end = period * cp.Variable(count), period * cp.Variable(count), cp.Variable()
    snr_seconds = period * cp.Variable(count)
    training_joules, constraints = _training(scenario, starts)
    constraints += [
        cp.ExpCone(nats / period, slots / period, (slots + snr_seconds) / period),
        slots >= scenario.min_upload_seconds,
        snr_seconds >= cp.multiply(snr_per_watt * scenario.devices.min_power_watts, slots),
        (starts + slots)[order] <= cp.hstack([starts[order], period * end])[1:],
    ]
    radiated_joules = cp.multiply(1 / snr_per_watt, snr_seconds)
    return _least(scenario, end, training_joules, radiated_joules, slots, constraints)


def common_training_joules(scenario, access):
    """All train for one time, and then send in turn ("tdma") or at once ("noma")."""
    end = cp.Variable()
    return _least(scenario, end, *_common_training(scenario, access, end))


def cells_joules(scenario, access):
    """One problem for all cells and wired devices, in which only `end` is common to them."""
    end, parts, rows_of = cp.Variable(), [], {}
    for row, device in enumerate(scenario.devices):
        rows_of.setdefault(row if device.link == "wired" else device.cell, []).append(row)
    for name, rows in rows_of.items():
        channel = scenario.cells.get(name, scenario.channel)
        alone = replace(scenario, channel=channel, devices=scenario.devices.take(rows))
        if isinstance(name, int):
            seconds = alone.devices.update_bits / alone.devices.max_rate_bps
            joules, constraints = _training(alone, scenario.period_seconds * end - seconds)
            parts.append((joules, np.zeros(1), seconds, constraints))
        else:
            parts.append(
                _bands(alone, end) if access == "fdma" else _common_training(alone, access, end)
            )
    training, radiated, seconds, constraints = zip(*parts, strict=True)
    in_order = scenario.devices.take([row for rows in rows_of.values() for row in rows])
    return _least(
        replace(scenario, devices=in_order),
        end,
        sum(training),
        cp.hstack(radiated),
        cp.hstack(seconds),
        [constraint for each in constraints for constraint in each],
    )


def _common_training(scenario, access, end):
    devices, period, count = scenario.devices, scenario.period_seconds, len(scenario.devices)
    nats, snr_per_watt = _links(scenario)
    training = period * cp.Variable()
    slots = period * (cp.Variable(count) if access == "tdma" else cp.Variable() * np.ones(count))
    # Each device's power as a share of its highest, times its seconds.
    sent = period * cp.Variable(count)
    snr_seconds = cp.multiply(snr_per_watt * devices.max_power_watts, sent)
    groups = np.eye(count)
    if access == "noma":
        groups = np.arange(1, 2**count)[:, None] >> np.arange(count) & 1
    seconds = slots[groups.argmax(axis=1)] / period
    training_joules, constraints = _training(scenario, training * np.ones(count))
    constraints += [
        cp.ExpCone(groups @ nats / period, seconds, seconds + groups @ snr_seconds / period),
        sent <= slots,
        sent >= cp.multiply(devices.min_power_watts / devices.max_power_watts, slots),
        slots >= devices.update_bits / devices.max_rate_bps,
        training + (cp.sum(slots) if access == "tdma" else slots[0]) <= period * end,
    ]
    radiated_joules = cp.multiply(devices.max_power_watts, sent)
    return training_joules, radiated_joules, slots, constraints


def fdma_joules(scenario):
    end = cp.Variable()
    return _least(scenario, end, *_bands(scenario, end))


def _bands(scenario, end):
    """At the rate x = n/(b·t), a device radiates n·(eˣ − 1)/x over its SNR per watt.

    That is n·∫exp(x·v)dv over [0, 1]. Gauss's rule makes it a sum of exponentials, which is convex,
    and right to 1e-9 up to x = 30.
    """
    devices, period = scenario.devices, scenario.period_seconds
    nats, snr_per_watt = _links(scenario)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    log_band, log_upload, upload, rate, log_cost = (cp.Variable(len(devices)) for _ in range(5))
    training_joules, constraints = _training(scenario, period * (end - upload))
    terms = cp.outer(rate, (nodes + 1) / 2) + np.tile(np.log(weights / 2), (len(devices), 1))
    constraints += [
        cp.sum(cp.exp(log_band)) <= 1,
        cp.exp(log_upload) <= upload,
        cp.exp(np.log(nats / period) - log_band - log_upload) <= rate,
        cp.log_sum_exp(terms, axis=1) <= log_cost,
        log_cost - log_upload <= np.log(devices.max_power_watts * snr_per_watt * period / nats),
        period * upload >= devices.update_bits / devices.max_rate_bps,
    ]
    unit = devices.max_power_watts * scenario.min_upload_seconds
    radiated_joules = cp.multiply(unit, cp.exp(log_cost + np.log(nats / snr_per_watt / unit)))
    return training_joules, radiated_joules, period * upload, constraints


def _links(scenario):
    devices, channel = scenario.devices, scenario.channel
    nats = devices.update_bits * math.log(2) / (devices.link_efficiency * channel.bandwidth_hertz)
    return nats, devices.gain / channel.noise_watts


def _training(scenario, seconds):
    joules, constraints = 0, []
    for row, device in enumerate(scenario.devices):
        work = scenario.local_steps * device.samples
        if device.operating_points:
            _, watts, speed = np.array(device.operating_points).T
            share = cp.Variable(len(speed), nonneg=True)
            constraints += [cp.sum(share) == 1, share @ (work / speed) <= seconds[row]]
            joules += share @ ((watts - device.idle_power_watts) * work / speed)
        else:
            cycles = work * device.flops_per_sample / device.flops_per_cycle
            flat_out = cycles / device.max_frequency_hertz
            constraints.append(seconds[row] >= flat_out)
            joules += device.capacitance * cycles**3 / flat_out**2 * (seconds[row] / flat_out) ** -2
    return joules, constraints


def _least(scenario, end, training_joules, radiated_joules, upload_seconds, constraints):
    """`end` is the share of the period that the round takes."""
    devices = scenario.devices
    joules = training_joules + radiated_joules @ (1 / devices.amplifier_efficiency)
    joules += upload_seconds @ devices.circuit_power_watts
    if scenario.objective == "total":
        joules += devices.idle_power_watts.sum() * scenario.period_seconds * end
    unit_joules = cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(unit_joules * joules), [*constraints, end <= 1])
    # Clarabel's tolerances are absolute, so solve again once the size of the answer is known.
    for step_fraction in (0.99, 0.9, 0.7):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(cp.CLARABEL, max_step_fraction=step_fraction, **_TOLERANCES)
        except cp.SolverError:
            continue
        if problem.status == cp.INFEASIBLE:
            return math.inf
        if problem.status == cp.OPTIMAL and problem.value > 0.1:
            return scenario.rounds * problem.value / unit_joules.value
        if 0 < problem.value < math.inf:
            unit_joules.value /= problem.value
    return None
