"""Raise a plan to its devices' least transmit power."""

from dataclasses import replace

import numpy as np

from fedjoule._fleet.devices import read_only
from fedjoule._model.radio import has_power_floor, link_rate_bps
from fedjoule._plans.plan import Plan
from fedjoule._plans.verify import is_well_formed


def raised_to_floor(plan: Plan) -> Plan:
    """The plan itself, unless some device is below its floor.

    More power breaks no limit and slows no other device, so a sound plan stays sound. Outside
    NOMA, the upload also ends as early as that power allows. A lower bound still holds.
    """
    devices, links = plan.scenario.devices, plan.scenario.links
    # A malformed plan is left for the verifier to name.
    if not has_power_floor(devices) or not is_well_formed(plan):
        return plan
    # A device that sits the round out has no power at all.
    is_low = (plan.power_watts > 0) & (plan.power_watts < devices.min_power_watts)
    if not is_low.any():
        return plan
    power = np.where(is_low, devices.min_power_watts, plan.power_watts)
    seconds = plan.upload_seconds
    if plan.access != "noma":
        band = plan.bandwidth_hertz
        with np.errstate(all="ignore"):
            noise_watts = links.noise_watts * band / links.bandwidth_hertz
            needed = plan.update_bits / link_rate_bps(devices, power, band, noise_watts)
        seconds = np.where(is_low & (needed < seconds), needed, seconds)
    return replace(plan, power_watts=read_only(power), upload_seconds=read_only(seconds))
