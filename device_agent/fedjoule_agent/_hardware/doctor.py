"""What a device can control and measure, and what to do about the rest."""

import math
from contextlib import closing, suppress
from typing import Any

from fedjoule import InputError
from fedjoule_agent._hardware.device_lock import DeviceLock
from fedjoule_agent._hardware.hardware import checked_gain
from fedjoule_agent._hardware.knobs import KNOB_DRIVERS
from fedjoule_agent._hardware.meter_check import load_advice, loaded_watts, mean_watts
from fedjoule_agent._hardware.power_floor import PowerFloor, is_suspect
from fedjoule_agent._hardware.real import RealHardware
from fedjoule_agent._hardware.survey import Survey, check_training_user
from fedjoule_agent._hardware.uplink import uplink_interface
from fedjoule_agent._state import state_dir
from fedjoule_agent.drivers import DriverError, Meter
from fedjoule_agent.drivers._battery import charge_fraction
from fedjoule_agent.drivers._decibels import to_dbm
from fedjoule_agent.drivers._gpu import has_gpu
from fedjoule_agent.drivers._power_mode import read_power_mode


def diagnose(survey: Survey, *, with_trials: bool = True) -> dict[str, Any]:
    """The findings as JSON data, with null for what is absent. Leaves the device as it was.

    The trials are a short load on the CPU, and a brief change of a suspect transmit power. Neither
    is made while an agent has settings changed.
    """
    with_trials = with_trials and survey.restore_record is None
    if with_trials:
        _try_suspect_radio(survey)
    advice: list[str] = []
    mode = read_power_mode(survey.sysfs)
    findings = {
        "version": 1,
        "cpu": _cpu(survey, advice),
        "gpu": {"trains_on_it": survey.trains_on_gpu} if has_gpu(survey.sysfs) else None,
        "knobs": {role: _knob(survey, role) for role in KNOB_DRIVERS},
        "power_mode": mode and mode.name,
        "radio": _radio(survey, advice),
        "link": _link(survey),
        "meter": _meter(survey.drivers.meter, with_trials, advice),
        "battery_fraction": charge_fraction(survey.batteries),
        "profile": str(survey.profile_path) if survey.profile else None,
        "training_user": survey.config.training_user,
    }
    # Only now, as the readings may have brought more to light.
    warnings = [line for line in survey.warnings() if not any(line in said for said in advice)]
    advice = warnings + advice
    if problem := _training_user_problem(survey.config.training_user):
        advice.append(problem)
    if survey.profile is None and survey.profile_problem is None:
        advice.append(
            "There is no profile. Run `fedjoule-agent calibrate --app DIR`."
            + " Or just train: this device learns one in its first rounds." * survey.can_learn
        )
    if record := survey.restore_record:
        advice.append(
            f"An agent has changed settings, and saved the originals in {record}. "
            "If it was killed, the next one to start restores them."
        )
    return findings | {"advice": advice}


def _try_suspect_radio(survey: Survey) -> None:
    radio = survey.drivers.radio
    if radio.controllable and is_suspect(radio):
        # An agent that holds the lock has made the trial itself, and logged what it found.
        with suppress(DriverError):
            lock = DeviceLock(survey.sysfs, state_dir(survey.config, survey.sysfs))
            with closing(RealHardware(survey, lock)) as hardware:
                hardware.try_radio()


def _training_user_problem(user: str | None) -> str | None:
    try:
        check_training_user(user)
    except InputError as error:
        return str(error)
    return None


def _cpu(survey: Survey, advice: list[str]) -> dict[str, Any]:
    cpu, name = survey.drivers.cpu, survey.drivers.choices["cpu"].name
    if throttled := cpu.is_throttled():
        advice.append("The CPU is being throttled. Cool it, and check its power supply.")
    if (allowed := cpu.allowed_hertz()) != cpu.frequencies_hertz:
        advice.append(
            f"The limits in force hold the CPU from {allowed[0] / 1e6:g} to {allowed[-1] / 1e6:g} "
            "MHz, and the agent stays within them. Widen scaling_min_freq and scaling_max_freq, "
            "or stop jetson_clocks, to give it more choice."
        )
    return {
        "kind": None if name == "fixed" else name,
        "frequencies_hertz": list(allowed) or None,
        "controllable": cpu.controllable,
        "throttled": throttled,
        "fixed_speed": survey.fixed_speed,
    }


def _knob(survey: Survey, role: str) -> dict[str, Any]:
    knob, problem = survey.drivers.knobs.get(role), survey.knob_problem(role)
    return {
        "kind": knob and survey.drivers.choices[role].name,
        "values": knob and list(knob.values),
        "controllable": problem is None,
        "problem": problem,
    }


def _radio(survey: Survey, advice: list[str]) -> dict[str, Any] | None:
    radio, name = survey.drivers.radio, survey.drivers.choices["radio"].name
    try:
        gain = checked_gain(radio)
    except DriverError as error:
        gain = None
        advice.append(f"The radio's gain is missing, so the scenario's is used: {error}")
    if name == "fixed" and gain is None:
        return None
    if radio.controllable and "max_power_watts" not in survey.specs():
        advice.append(
            "The radio does not show its real transmit power. Set max_power under [radio]."
        )
    floor = PowerFloor()
    floor.gain, floor.stated_watts = gain, survey.config.specs.get("min_power_watts", 0.0)
    min_watts, rate_bps = floor.limits(radio)
    top_watts = radio.max_power_watts
    if gain and top_watts and top_watts * gain < (radio.needed_signal_watts or 0):
        advice.append(
            f"Even at full power this device is heard at about {to_dbm(top_watts * gain):.0f} dBm, "
            "so its transmit power is never turned down. Move it nearer to the access point."
        )
    return {
        "kind": name,
        "controllable": radio.controllable,
        "gain": gain,
        "max_power_watts": top_watts,
        "min_power_watts": min_watts if 0 < min_watts < math.inf else None,
        "expected_rate_bps": rate_bps,
    }


def _link(survey: Survey) -> dict[str, Any] | None:
    """It follows `_radio`, whose reading names the access point."""
    wire, access_point = survey.wire, survey.drivers.radio.access_point
    if not (wire or access_point):
        return None
    return {
        "kind": "wired" if wire else "radio",
        "access_point": access_point,
        "interface": wire.interface if wire else uplink_interface(survey.sysfs, survey.peer),
        "speed_bps": wire and wire.speed_bps,
    }


def _meter(meter: Meter, with_load: bool, advice: list[str]) -> dict[str, Any]:
    is_real = meter.source != "modelled"
    watts = busy_watts = None
    if is_real:
        try:
            watts = mean_watts(meter)
            busy_watts = loaded_watts(meter) if with_load and meter.covers != "gpu" else None
        # A third party's driver may raise anything.
        except Exception as error:
            when = "" if watts is None else " under load"
            advice.append(f"The {meter.kind} meter gives no reading{when}: {error}")
    if watts and busy_watts and (line := load_advice(meter, watts, busy_watts)):
        advice.append(line)
    return {
        "kind": meter.kind if is_real else None,
        "watts": watts,
        "loaded_watts": busy_watts,
        "source": meter.source,
        "covers": meter.covers if is_real else None,
        "resolution_seconds": meter.resolution_seconds if is_real else None,
    }
