"""Drive a controller by hand, and make up the rounds that it observes."""

from dataclasses import replace
from functools import partial

import numpy as np

import fedjoule
from fedjoule._control.controller import Controller
from fedjoule._files.trace import Trace


def controller_for(scenario, policy="joint-tdma", virtual_clock=True, **options):
    planner = partial(fedjoule.plan, policy=policy)
    return Controller(scenario, planner, virtual_clock=virtual_clock, **options)


def first_round(scenario, policy="joint-tdma", **options):
    return controller_for(scenario, policy, **options).plan_round(scenario.devices, 0.0)


def blank_record(round, ids, **columns):
    """A round of one second in which only these columns were observed."""
    names = (
        *("gain", "slowdown", "compute_seconds", "update_bits", "power_watts"),
        *("granted_rate_bps", "upload_seconds", "energy_joules", "loss", "battery_fraction"),
    )
    return fedjoule.RoundRecord(
        round=round,
        policy="made-up",
        start_seconds=round - 1.0,
        duration_seconds=1.0,
        setup_seconds=0.0,
        planned_seconds=1.0,
        ids=ids,
        delivered=np.ones(len(ids), dtype=bool),
        **{name: np.full(len(ids), columns.get(name, np.nan), dtype=float) for name in names},
    )


def as_planned(round_plan, start_seconds, **changes):
    """The record of a round that went just as planned, but for `changes`."""
    plan, devices = round_plan.plan, round_plan.plan.scenario.devices
    record = blank_record(
        round_plan.round,
        devices.ids,
        gain=devices.gain,
        slowdown=[assignment.slowdown for assignment in round_plan.assignments],
        compute_seconds=plan.compute_seconds.sum(axis=1),
        update_bits=devices.update_bits,
        power_watts=plan.power_watts,
        granted_rate_bps=plan.rate_bps,
        upload_seconds=plan.upload_seconds,
        energy_joules=plan.round_compute_joules + plan.round_upload_joules,
    )
    times = {"duration_seconds": plan.round_seconds, "planned_seconds": plan.round_seconds}
    return replace(record, start_seconds=start_seconds, **times | changes)


def still_trace(scenario):
    """A trace of the scenario's own values, to be edited."""
    gain = np.tile(scenario.devices.gain, (scenario.rounds, 1))
    return Trace(gain, np.ones_like(gain))
