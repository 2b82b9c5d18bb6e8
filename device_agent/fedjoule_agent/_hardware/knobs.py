"""The knobs besides the CPU's clock: which to look for, and the settings that they make up."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fedjoule import FedjouleError, Setting
from fedjoule_agent._config import AgentConfig, DriverChoice
from fedjoule_agent._state import write_json
from fedjoule_agent.drivers import Cpu, _system
from fedjoule_agent.drivers._cores import Cores
from fedjoule_agent.drivers._devfreq import GpuDevfreq
from fedjoule_agent.drivers._emc import Emc, EmcDevfreq
from fedjoule_agent.drivers._gpu import is_jetson
from fedjoule_agent.drivers._knob import Knob
from fedjoule_agent.drivers._nvml import NvmlPowerLimit

# By role, which is the knob's key in a scenario. Cores come first, since clocks are set on them.
KNOB_DRIVERS: dict[str, dict[str, type[Knob]]] = {
    "cores": {"hotplug": Cores},
    "gpu_frequency": {"devfreq": GpuDevfreq},
    "memory_frequency": {"devfreq": EmcDevfreq, "emc": Emc},
    "power_limit": {"nvml": NvmlPowerLimit},
}
_GPU_FIELDS = ("gpu_frequency_hertz", "power_limit_watts")
_MOST_SETTINGS = 20_000
_NOMINAL_HERTZ = 1e9
_REFUSALS_NAME, _REFUSALS_VERSION = "refused.json", 1


def knob_class(role: str) -> type[Knob]:
    """One of a role's drivers, all of which have the same `title` and `field`."""
    return next(iter(KNOB_DRIVERS[role].values()))


def knob_candidates(role: str, config: AgentConfig) -> list[DriverChoice]:
    options = {"gpus": list(config.gpus)} if config.gpus and role == "power_limit" else {}
    return [DriverChoice(name, options) for name in KNOB_DRIVERS[role]]


def why_not_sought(role: str, config: AgentConfig, sysfs: Path) -> str | None:
    if config.knobs is not None and role not in config.knobs:
        return "the configuration's knobs under [device] leave it out."
    if config.fixed_speed:
        return "the configuration has fixed_speed = true."
    if role != "power_limit" and not is_jetson(sysfs):
        return "it is set only on a Jetson."
    return None


def useful_knobs(knobs: Iterable[Knob], trains_on_gpu: bool) -> list[Knob]:
    """Those that offer a choice, and bear on where the app trains."""
    return [
        knob
        for knob in knobs
        if knob.controllable and len(knob.values) > 1
        if trains_on_gpu or knob.field not in _GPU_FIELDS
    ]


def all_settings(cpu: Cpu, knobs: Iterable[Knob]) -> list[Setting]:
    """Every combination. Where those are too many, the CPU's frequencies are thinned out."""
    values = {knob.field: knob.values for knob in knobs}
    clocks = (cpu.allowed_hertz() if cpu.controllable else ()) or (unchanging_hertz(cpu),)
    room = max(_MOST_SETTINGS // math.prod(map(len, values.values())), 1)
    return [
        Setting(hertz, **dict(zip(values, each, strict=True)))
        for hertz, *each in product(spread_over(clocks, room), *values.values())
    ]


def spread_over(table: tuple[float, ...], most: int) -> list[float]:
    """Up to this many entries, evenly spread and ascending, with the highest among them."""
    rows = np.linspace(len(table) - 1, 0, min(most, len(table)))
    return [table[round(row)] for row in rows[::-1]]


def unchanging_hertz(cpu: Cpu) -> float:
    """A name for the speed of a CPU that is left alone."""
    if cpu.frequencies_hertz:
        return cpu.frequencies_hertz[-1]
    cpuinfo = _system.optional_text(Path("/proc/cpuinfo")) or ""
    shown = re.search(r"cpu MHz\s*:\s*([1-9]\d*)", cpuinfo)
    return 1e6 * int(shown[1]) if shown else _NOMINAL_HERTZ


def knob_ranges(cpu: Cpu, knobs: Iterable[Knob]) -> list[dict[str, Any]]:
    """What a plan may set, as the wire's `KnobRange` has it. Nothing, without further knobs."""
    ranges: list[dict[str, Any]] = [
        {"name": knob.field, "values": knob.values, "is_continuous": knob.is_continuous}
        for knob in knobs
        if knob.controllable
    ]
    if ranges and cpu.controllable:
        ranges.append({"name": "frequency_hertz", "values": cpu.allowed_hertz()})
    return ranges


def read_refusals(state_dir: Path) -> dict[str, str]:
    """Why each knob was refused when it was last set, which no look at its files can tell."""
    try:
        record = json.loads((state_dir / _REFUSALS_NAME).read_bytes())
        is_known = record["version"] == _REFUSALS_VERSION
        return {str(role): str(why) for role, why in record["knobs"].items()} if is_known else {}
    except (AttributeError, KeyError, OSError, TypeError, ValueError):
        return {}


def save_refusals(state_dir: Path, refusals: Mapping[str, str]) -> None:
    """They are only advice, so a failure to save them is no fault."""
    with suppress(FedjouleError, OSError):
        if refusals:
            record = {"version": _REFUSALS_VERSION, "knobs": dict(refusals)}
            write_json(state_dir / _REFUSALS_NAME, record)
        else:
            (state_dir / _REFUSALS_NAME).unlink(missing_ok=True)
