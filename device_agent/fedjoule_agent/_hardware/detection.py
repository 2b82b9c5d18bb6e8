"""Pick a device's drivers: those that its configuration names, or else the best that work."""

import inspect
import types
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule._extensions import describe_failure, did_you_mean, load_plugin, plugin_names
from fedjoule._types import MeterScope
from fedjoule_agent._config import ROLES, AgentConfig, DriverChoice, refuse_unknown_keys
from fedjoule_agent._hardware.knobs import KNOB_DRIVERS, knob_candidates, why_not_sought
from fedjoule_agent._hardware.uplink import Peer, uplink_interface
from fedjoule_agent.drivers import Cpu, DriverError, Meter, Radio, _system
from fedjoule_agent.drivers._base import AbsentError, checked_reading
from fedjoule_agent.drivers._battery import Battery
from fedjoule_agent.drivers._cpufreq import Cpufreq
from fedjoule_agent.drivers._fixed import FixedCpu, FixedGain
from fedjoule_agent.drivers._ina2xx import Ina2xx
from fedjoule_agent.drivers._ina3221 import Ina3221
from fedjoule_agent.drivers._iw import Iw, wireless_interfaces
from fedjoule_agent.drivers._knob import Knob
from fedjoule_agent.drivers._model import ModelMeter
from fedjoule_agent.drivers._modem_manager import ModemManager
from fedjoule_agent.drivers._nvml import NvmlMeter
from fedjoule_agent.drivers._pi_pmic import PiPmic
from fedjoule_agent.drivers._rapl import Rapl
from fedjoule_agent.drivers._shelly import Shelly
from fedjoule_agent.drivers._summed import CpuAndGpuMeter
from fedjoule_agent.drivers._tasmota import Tasmota

_INTERFACES = {"cpu": Cpu, "radio": Radio, "meter": Meter}
_BUILT_IN: dict[str, dict[str, type]] = {
    "cpu": {"cpufreq": Cpufreq, "fixed": FixedCpu},
    "radio": {"iw": Iw, "modemmanager": ModemManager, "fixed": FixedGain},
    "meter": {
        meter.kind: meter
        for meter in (
            Ina3221,
            Ina2xx,
            PiPmic,
            Rapl,
            Battery,
            Shelly,
            Tasmota,
            NvmlMeter,
            ModelMeter,
        )
    },
    **{role: dict(drivers) for role, drivers in KNOB_DRIVERS.items()},
}
# Best first. Plugs are never looked for, and a battery stops reading when it is charged.
_DETECTED_METERS = ("ina3221", "ina2xx", "pi-pmic", "rapl", "battery")
_FALLBACKS = {"cpu": "fixed", "radio": "fixed", "meter": "model"}
# What a board's supply can give, by the start of its name in the device tree.
_MOST_BOARD_WATTS = {"Raspberry Pi Zero": 13.0, "Raspberry Pi": 27.5, "NVIDIA": 150.0}
# A wall meter also sees the supply's own losses.
_WALL_OVER_BOARD = 1.4
_TYPE_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
}


@dataclass
class Drivers:
    cpu: Cpu
    radio: Radio
    meter: Meter
    choices: dict[str, DriverChoice] = field(default_factory=dict)
    # Hardware that is there but was passed over, and why.
    problems: list[str] = field(default_factory=list)
    # Further controls, by role. Each has an entry in `choices`.
    knobs: dict[str, Knob] = field(default_factory=dict)
    # Why each of the others has no driver.
    missing_knobs: dict[str, str] = field(default_factory=dict)


def pick_drivers(config: AgentConfig, sysfs: Path, peer: Peer | None) -> Drivers:
    """Changes nothing on the device. The radio is the one that leads to `peer`."""
    picked: dict[str, Any] = {}
    choices, problems = {}, []
    for role in ROLES:
        if choice := config.drivers.get(role):
            picked[role] = _build_configured(role, choice, sysfs, config.path)
        else:
            choice, picked[role], failures = _detect(role, sysfs, peer)
            problems += failures
        choices[role] = choice
    drivers = Drivers(**picked, choices=choices, problems=problems)
    for role in KNOB_DRIVERS:
        if why := why_not_sought(role, config, sysfs) or _add_knob(drivers, role, config, sysfs):
            drivers.missing_knobs[role] = why
    if "meter" not in config.drivers and config.trains_on_gpu is not False:
        _add_gpu_meter(drivers, config, sysfs)
    return drivers


def _add_knob(drivers: Drivers, role: str, config: AgentConfig, sysfs: Path) -> str | None:
    """Returns why there is none."""
    why = None
    for choice in knob_candidates(role, config):
        try:
            drivers.knobs[role], drivers.choices[role] = build_driver(role, choice, sysfs), choice
        except AbsentError as error:
            why = str(error)
        except DriverError as error:
            return str(error)
        except InputError as error:
            raise InputError(f"{config.path}: [device] gpus: {error}") from None
        else:
            return None
    return why


def _add_gpu_meter(drivers: Drivers, config: AgentConfig, sysfs: Path) -> None:
    """Only where the meter leaves the GPU out. One at the wall or on the board includes it."""
    meter = drivers.meter
    if meter.source != "modelled" and meter.covers != "cpu":
        return
    choice = DriverChoice("nvml", {"gpus": list(config.gpus)} if config.gpus else {})
    try:
        checked_reading(gpu := build_driver("meter", choice, sysfs))
    except AbsentError:
        return
    except (DriverError, InputError) as error:
        drivers.problems.append(f"The nvml meter cannot be used: {error}")
        return
    drivers.meter = gpu if meter.source == "modelled" else CpuAndGpuMeter(meter, gpu)


def redetect_radio(drivers: Drivers, sysfs: Path, peer: Peer | None) -> bool:
    """Follow the uplink to another interface, and say whether it has moved."""
    likely = next(iter(_candidates("radio", sysfs, peer)), DriverChoice(_FALLBACKS["radio"], {}))
    if likely == drivers.choices["radio"]:
        return False
    choice, radio, _ = _detect("radio", sysfs, peer)
    if choice == drivers.choices["radio"]:
        return False
    drivers.choices["radio"], drivers.radio = choice, radio
    return True


def build_driver(role: str, choice: DriverChoice, sysfs: Path) -> Any:
    driver_class = _driver_class(role, choice.name)
    _check_options(driver_class, choice.options)
    try:
        driver = driver_class(sysfs, **choice.options)
    except (DriverError, InputError):
        raise
    except Exception as error:
        raise DriverError(f"it failed to start: {describe_failure(error)}") from error
    if isinstance(driver, Meter) and (
        not hasattr(driver, "kind")
        or getattr(driver, "covers", "") not in typing.get_args(MeterScope)
    ):
        raise DriverError('a meter must set `kind`, and `covers` to "wall", "board" or "cpu".')
    if isinstance(driver, Meter):
        driver.plausible_watts = _plausible_watts(driver, sysfs)
    return driver


def _plausible_watts(meter: Meter, sysfs: Path) -> tuple[float, float]:
    least, most = meter.plausible_watts
    board = _system.optional_text(sysfs / "firmware/devicetree/base/model") or ""
    supply = next((w for name, w in _MOST_BOARD_WATTS.items() if board.startswith(name)), most)
    return least, min(most, supply * (_WALL_OVER_BOARD if meter.covers == "wall" else 1))


def _build_configured(role: str, choice: DriverChoice, sysfs: Path, source: Path | None) -> Any:
    place = f'{source}: [{role}] driver = "{choice.name}"'
    try:
        return build_driver(role, choice, sysfs)
    except (InputError, AbsentError) as error:
        raise InputError(f"{place}: {error}") from None
    except DriverError as error:
        raise DriverError(f"{place}: {error}") from None


def _detect(role: str, sysfs: Path, peer: Peer | None) -> tuple[DriverChoice, Any, list[str]]:
    problems, last_failure = [], None
    for choice in _candidates(role, sysfs, peer):
        try:
            driver = build_driver(role, choice, sysfs)
            if isinstance(driver, Meter):
                checked_reading(driver)
        except (DriverError, InputError) as error:
            last_failure = str(error)
            if role == "meter" and not isinstance(error, AbsentError):
                problems.append(f"The {choice.name} meter cannot be used: {error}")
        else:
            return choice, driver, problems
    choice = DriverChoice(_FALLBACKS[role], {})
    driver = build_driver(role, choice, sysfs)
    if last_failure and role != "meter":
        driver.problem = last_failure
    return choice, driver, problems


def _candidates(role: str, sysfs: Path, peer: Peer | None) -> Iterable[DriverChoice]:
    if role != "radio":
        names = ("cpufreq",) if role == "cpu" else _DETECTED_METERS
        return [DriverChoice(name, {}) for name in names]
    wifi = wireless_interfaces(sysfs)
    links = {name: DriverChoice("iw", {"interface": name}) for name in wifi}
    links |= {
        p.name: DriverChoice("modemmanager", {}) for p in _system.find(sysfs, "class/net/ww*")
    }
    if uplink := uplink_interface(sysfs, peer):
        return [links[uplink]] if uplink in links else []
    states = {
        folder.name: _system.optional_text(folder / "operstate")
        for folder in _system.find(sysfs, "class/net/*")
        if (folder / "device").exists() or folder.name in links
    }
    live = [choice for name, choice in links.items() if name not in wifi or states[name] != "down"]
    # With no link of any kind, Wi-Fi that is down is the one that is waited for.
    return live or ([] if "up" in states.values() else list(links.values()))


def _driver_class(role: str, name: str) -> type:
    if name in _BUILT_IN[role]:
        return _BUILT_IN[role][name]
    group = f"fedjoule.{role}s"
    if name not in (installed := plugin_names(group)):
        known = [*_BUILT_IN[role], *installed]
        raise InputError(
            f"there is no such driver{did_you_mean(name, known)}. Choose from: {', '.join(known)}."
        )
    plugin, interface = load_plugin(group, name), _INTERFACES[role]
    if not issubclass(plugin, interface):
        raise DriverError(f"it is not a subclass of fedjoule_agent.drivers.{interface.__name__}.")
    return plugin


def _check_options(driver_class: type, options: Mapping[str, Any]) -> None:
    _sysfs, *parameters = inspect.signature(driver_class).parameters.values() or [None]
    named = {p.name: p for p in parameters if p and p.kind is not p.VAR_KEYWORD}
    if len(named) == len(parameters):
        refuse_unknown_keys(options, ["driver", *named], "it")
    for name, parameter in named.items():
        if name not in options and parameter.default is parameter.empty:
            raise InputError(f"it needs the key {name!r}.")
        if name in options and (wanted := _mismatch(options[name], parameter.annotation)):
            raise InputError(f"{name} must be {wanted}.")


def _mismatch(value: Any, annotation: Any) -> str | None:
    """What the value should have been, for the annotations that TOML can be held to."""
    if annotation == list[str] | None:
        is_names = isinstance(value, list) and all(isinstance(item, str) for item in value)
        return None if is_names else "a list of names in quotes"
    is_union = isinstance(annotation, types.UnionType)
    kinds = [
        k
        for k in (typing.get_args(annotation) if is_union else [annotation])
        if k is not types.NoneType
    ]
    if not all(kind in _TYPE_WORDS for kind in kinds):
        return None
    if type(value) in kinds or (type(value) is int and float in kinds):
        return None
    return " or ".join(_TYPE_WORDS[kind] for kind in kinds)
