"""`fedjoule-agent doctor`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from fedjoule._command_line import JsonOption, print_json
from fedjoule._console import stdout
from fedjoule._units import format_quantity

SysfsOption = Annotated[
    Path | None, typer.Option(metavar="ROOT", help="A folder that stands for /sys, or holds sys/.")
]
ConfigOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The agent's TOML file, which picks drivers.")
]
_UNITS = {
    "cores": (1, ""),
    "gpu_frequency": (1e6, " MHz"),
    "memory_frequency": (1e6, " MHz"),
    "power_limit": (1, " W"),
}


def command(
    sysfs: SysfsOption = None,
    config: ConfigOption = None,
    app: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A Flower app, to check the profile and GPU use for."),
    ] = None,
    orchestrator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Examine the link to it, not the default route."),
    ] = None,
    trials: Annotated[
        bool, typer.Option(help="Check the meter against a short load, and try a suspect radio.")
    ] = True,
    as_json: JsonOption = False,
) -> None:
    """Say what this device can control and measure, and what to do about the rest.

    It leaves the device as it was, and makes no trial while an agent has settings changed.

    \b
    Examples:
      sudo fedjoule-agent doctor
      fedjoule-agent doctor --config /etc/fedjoule/agent.toml --json
    """
    from fedjoule_agent._config import load_config
    from fedjoule_agent._hardware import diagnose, survey_device
    from fedjoule_agent._state import find_sysfs
    from fedjoule_compat._identity import identify_app
    from fedjoule_proto._channels import Address

    if app is not None:
        identify_app(app)
    host = Address.parse(orchestrator, "--orchestrator").host if orchestrator else None
    survey = survey_device(load_config(config), find_sysfs(sysfs), app, orchestrator_host=host)
    findings = diagnose(survey, with_trials=trials)
    if as_json:
        print_json(findings)
        return
    charge, link = findings["battery_fraction"], findings["link"]
    is_wired = link and link["kind"] == "wired"
    rows = {
        "CPU": _describe_cpu(findings["cpu"]),
        "GPU": findings["gpu"] and _describe_gpu(findings["gpu"], app),
        "Mode": findings["power_mode"],
        "Knobs": f"\n{'':<9}".join(_describe_knobs(findings["knobs"])),
        "Link": link and _describe_link(link),
        "Radio": None if is_wired else _describe_radio(findings["radio"]),
        "Meter": _describe_meter(findings["meter"]),
        "Battery": None if charge is None else f"{charge:.0%} charged",
        "Profile": findings["profile"] or "none in use",
    }
    for name, text in rows.items():
        if text:
            stdout.print(f"{name:<9}{text}", soft_wrap=True)
    if findings["advice"]:
        stdout.print()
    for line in findings["advice"]:
        stdout.print(f"- {line}", soft_wrap=True)


def _describe_cpu(cpu: dict[str, Any]) -> str:
    parts = [cpu["kind"], "can be set" if cpu["controllable"] else "cannot be set"]
    if table := cpu["frequencies_hertz"]:
        parts.append(f"{len(table)} frequencies from {table[0] / 1e6:g} to {table[-1] / 1e6:g} MHz")
    parts += [cpu["fixed_speed"] and "planned at a fixed speed", cpu["throttled"] and "throttled"]
    return ", ".join(filter(None, parts))


def _describe_gpu(gpu: dict[str, Any], app: Path | None) -> str:
    if gpu["trains_on_it"]:
        return "the app trains on it"
    return "the app does not use it" if app else "present; give --app to see if the app uses it"


def _describe_knobs(knobs: dict[str, Any]) -> Iterator[str]:
    for role, knob in knobs.items():
        if values := knob["values"]:
            scale, unit = _UNITS[role]
            span = f"from {values[0] / scale:g} to {values[-1] / scale:g}{unit}"
            state = "can be set" if knob["controllable"] else "cannot be set"
            yield f"{role}, {knob['kind']}, {state}, {len(values)} values {span}"


def _describe_link(link: dict[str, Any]) -> str:
    if link["kind"] != "wired":
        return f"access point {link['access_point']}"
    speed = link["speed_bps"] and format_quantity(link["speed_bps"], "rate")
    return f"wired, {link['interface']}, {speed or 'speed unknown'}"


def _describe_radio(radio: dict[str, Any] | None) -> str:
    if radio is None:
        return "none in use, so the scenario's gain holds"
    parts = [radio["kind"], "power can be set" if radio["controllable"] else "power cannot be set"]
    if watts := radio["max_power_watts"]:
        parts.append(f"up to {watts * 1e3:.3g} mW")
    if watts := radio["min_power_watts"]:
        parts.append(f"never below {watts * 1e3:.3g} mW")
    if gain := radio["gain"]:
        parts.append(f"gain {10 * math.log10(gain):.0f} dB")
    return ", ".join(parts)


def _describe_meter(meter: dict[str, Any]) -> str:
    if meter["kind"] is None:
        return "none, so energy is modelled"
    reading = (
        "no reading" if meter["watts"] is None else f"{meter['watts']:.2f} W {meter['source']}"
    )
    scope = {
        "wall": "at the wall",
        "board": "for the board",
        "cpu": "for the CPU alone",
        "gpu": "for the GPU alone",
        "cpu+gpu": "for the CPU and the GPU",
    }
    loaded = f"{watts:.2f} W under load, " if (watts := meter["loaded_watts"]) else ""
    return (
        f"{meter['kind']}, {reading} {scope[meter['covers']]}, {loaded}"
        f"resolves phases of {meter['resolution_seconds']:g} s"
    )
