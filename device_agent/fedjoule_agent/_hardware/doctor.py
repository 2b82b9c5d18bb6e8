"""What a device can control and measure, and what to do about the rest."""

import math
import time
from typing import Any

from fedjoule import InputError
from fedjoule_agent._hardware.hardware import checked_gain
from fedjoule_agent._hardware.survey import Survey, check_training_user
from fedjoule_agent.drivers import DriverError, Meter
from fedjoule_agent.drivers._battery import charge_fraction
from fedjoule_agent.drivers._gpu import has_gpu

_COUNTER_WINDOW_SECONDS = 0.5


def diagnose(survey: Survey) -> dict[str, Any]:
    """The findings as JSON data, with null for what is absent. Changes nothing."""
    advice = survey.warnings()
    findings = {
        "version": 1,
        "cpu": _cpu(survey, advice),
        "gpu": {"trains_on_it": survey.trains_on_gpu} if has_gpu(survey.sysfs) else None,
        "radio": _radio(survey, advice),
        "meter": _meter(survey.drivers.meter, advice),
        "battery_fraction": charge_fraction(survey.batteries),
        "profile": str(survey.profile_path) if survey.profile else None,
        "training_user": survey.config.training_user,
    }
    if problem := _training_user_problem(survey.config.training_user):
        advice.append(problem)
    if survey.profile is None and survey.profile_problem is None:
        advice.append("There is no profile. Run `fedjoule-agent calibrate --app DIR`.")
    if record := survey.restore_record:
        advice.append(
            f"An agent has changed settings, and saved the originals in {record}. "
            "If it was killed, the next one to start restores them."
        )
    return findings | {"advice": advice}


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
    return {
        "kind": None if name == "fixed" else name,
        "frequencies_hertz": list(cpu.frequencies_hertz) or None,
        "controllable": cpu.controllable,
        "throttled": throttled,
        "fixed_speed": survey.fixed_speed,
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
    return {
        "kind": name,
        "controllable": radio.controllable,
        "gain": gain,
        "max_power_watts": radio.max_power_watts,
    }


def _meter(meter: Meter, advice: list[str]) -> dict[str, Any]:
    is_real = meter.source != "modelled"
    watts = None
    if is_real:
        try:
            watts = _read_watts(meter)
        # A third party's driver may raise anything.
        except Exception as error:
            advice.append(f"The {meter.kind} meter gives no reading: {error}")
    return {
        "kind": meter.kind if is_real else None,
        "watts": watts,
        "source": meter.source,
        "covers": meter.covers if is_real else None,
        "resolution_seconds": meter.resolution_seconds if is_real else None,
    }


def _read_watts(meter: Meter) -> float:
    first, started = meter.read(), time.monotonic()
    watts = first.watts
    if first.joules is not None:
        time.sleep(max(_COUNTER_WINDOW_SECONDS, 2 * meter.resolution_seconds))
        watts = ((meter.read().joules or 0.0) - first.joules) / (time.monotonic() - started)
        if watts <= 0:
            raise DriverError("its counter stands still, as it does in some virtual machines.")
    if watts is None or not 0 < watts < math.inf:
        raise DriverError(f"it read {watts}.")
    return watts
