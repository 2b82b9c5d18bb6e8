"""A calibration's result: how fast the app trains at each frequency, and on what power."""

import json
import math
import platform
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fedjoule import InputError, OperatingPoint
from fedjoule._types import EnergySource, MeterScope
from fedjoule_agent._state import write_json
from fedjoule_agent.drivers import Cpu, Meter, _system
from fedjoule_agent.drivers._power_mode import read_power_mode

_VERSION = 1
_POWER_MODE = ", power mode "


class Point(NamedTuple):
    frequency_hertz: float
    samples_per_second: float
    # The meter's whole reading while the app trains, or None without a meter.
    power_watts: float | None


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a profile holds for. If any of this changes, the profile is stale."""

    app_name: str
    app_fingerprint: str
    hardware: str
    frequencies_hertz: tuple[float, ...]
    # None where there was no meter.
    meter: str | None
    covers: MeterScope | None
    source: EnergySource | None


@dataclass(frozen=True, kw_only=True)
class Profile:
    setting: Setting
    trains_on_gpu: bool
    idle_watts: float | None
    points: tuple[Point, ...]

    def specs(self) -> dict[str, Any]:
        """The fields of `Device` that this gives."""
        table = [OperatingPoint(hz, watts, speed) for hz, speed, watts in self.points if watts]
        if self.idle_watts is not None and len(table) == len(self.points):
            return {"idle_power_watts": self.idle_watts, "operating_points": tuple(table)}
        # Speed alone sets the work in the cubic law, counted in cycles. Power stays the scenario's.
        fastest = max(self.points, key=lambda point: point.samples_per_second)
        idle = {} if self.idle_watts is None else {"idle_power_watts": self.idle_watts}
        return idle | {
            "max_frequency_hertz": fastest.frequency_hertz,
            "flops_per_cycle": 1.0,
            "flops_per_sample": fastest.frequency_hertz / fastest.samples_per_second,
        }


def present_setting(app_dir: Path | None, hardware: str, cpu: Cpu, meter: Meter) -> Setting:
    """Without an app, its name and fingerprint are empty."""
    from fedjoule_compat._identity import identify_app

    app = None if app_dir is None else identify_app(app_dir)
    is_real = meter.source != "modelled"
    return Setting(
        app_name=app.name if app else "",
        app_fingerprint=app.fingerprint if app else "",
        hardware=hardware,
        frequencies_hertz=cpu.frequencies_hertz,
        meter=meter.kind if is_real else None,
        covers=meter.covers if is_real else None,
        source=meter.source if is_real else None,
    )


def describe_hardware(sysfs: Path) -> str:
    """The kind of machine and how much of it is on. Identical boards can share a profile."""
    board = _system.optional_text(sysfs / "firmware/devicetree/base/model") or (
        _system.optional_text(sysfs / "class/dmi/id/product_name")
    )
    cpuinfo = _system.optional_text(sysfs.parent / "proc/cpuinfo") or ""
    processor = re.search(r"^model name\s*:\s*(.+)", cpuinfo, re.MULTILINE)
    cores = _system.find(sysfs, "devices/system/cpu/cpu[0-9]*")
    online = sum(_system.optional_text(core / "online") != "0" for core in cores)
    parts = [board, processor[1] if processor else platform.machine(), f"{len(cores)} cores"]
    if online < len(cores):
        parts.append(f"{online} online")
    mode = read_power_mode(sysfs)
    return ", ".join(filter(None, parts)) + (f"{_POWER_MODE}{mode.name}" if mode else "")


def profile_to_json(profile: Profile) -> dict[str, Any]:
    points = [point._asdict() for point in profile.points]
    return {"version": _VERSION, **asdict(profile), "points": points}


def save_profile(profile: Profile, path: Path) -> None:
    write_json(path, profile_to_json(profile))


def load_profile(path: Path, now: Setting) -> Profile:
    """Raises `InputError` for one that is damaged, or stale in the present setting."""
    try:
        profile = _parse(json.loads(path.read_bytes()))
    except OSError as error:
        fault = f"cannot be read: {error.strerror}"
    except KeyError as error:
        fault = f"is damaged: it lacks {error}"
    except (OverflowError, RecursionError, TypeError, ValueError) as error:
        fault = f"is damaged: {error}"
    else:
        if (change := _what_changed(profile.setting, now)) is None:
            return profile
        fault = f"is stale: {change}"
    raise InputError(f"The profile {path} {fault}. It is not used. Run `fedjoule-agent calibrate`.")


def _what_changed(then: Setting, now: Setting) -> str | None:
    if now.app_fingerprint not in ("", then.app_fingerprint):
        if then.app_name != now.app_name:
            return f"it was made for the app {then.app_name!r}, not {now.app_name!r}"
        return f"the code of the app {now.app_name!r} has changed"
    # The first release did not note the power mode. Its cores and its table still have to match.
    if then.hardware not in (now.hardware, now.hardware.partition(_POWER_MODE)[0]):
        return f"it was made on {then.hardware}, and this is {now.hardware}"
    if then.frequencies_hertz != now.frequencies_hertz:
        return "the CPU's frequency table has changed"
    # An idle power seen at the wall means nothing to a meter that sees the CPU alone.
    if then.meter and now.meter and (then.meter, then.covers) != (now.meter, now.covers):
        return f"it was made with the {then.meter} meter, and {now.meter} is now in use"
    return None


def _parse(data: Any) -> Profile:
    if not isinstance(data, dict):
        raise ValueError("it is not a JSON object")
    if data["version"] != _VERSION:
        raise ValueError(f"its version is {data['version']!r}, and this agent reads {_VERSION}")
    setting = dict(data["setting"])
    setting["frequencies_hertz"] = tuple(setting["frequencies_hertz"])
    idle_watts = _optional_watts(data, "idle_watts", 0.0)
    points = tuple(
        Point(
            _positive(point, "frequency_hertz"),
            _positive(point, "samples_per_second"),
            _optional_watts(point, "power_watts", idle_watts or 0.0),
        )
        for point in data["points"]
    )
    frequencies = {point.frequency_hertz for point in points}
    if not points or len(frequencies) < len(points):
        raise ValueError("it needs points, each at its own frequency")
    if (table := set(setting["frequencies_hertz"])) and not frequencies <= table:
        raise ValueError("a point's frequency is not in its frequency table")
    if not isinstance(data["trains_on_gpu"], bool):
        raise ValueError("trains_on_gpu must be true or false")
    return Profile(
        setting=Setting(**setting),
        trains_on_gpu=data["trains_on_gpu"],
        idle_watts=idle_watts,
        points=points,
    )


def _positive(record: Any, key: str) -> float:
    if type(value := record[key]) not in (int, float) or not 0 < value < math.inf:
        raise ValueError(f"{key} must be a number above 0, not {value!r}")
    return float(value)


def _optional_watts(record: Any, key: str, least: float) -> float | None:
    if (value := record[key]) is None:
        return None
    if type(value) not in (int, float) or not least <= value < math.inf:
        raise ValueError(f"{key} must be a number of at least {least:g}, not {value!r}")
    return float(value)
