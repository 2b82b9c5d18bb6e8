"""A calibration's result: how fast the app trains at each setting, and on what power."""

import json
import math
import platform
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fedjoule import InputError, Setting
from fedjoule._model import KNOBS, knobs_of, point_at
from fedjoule._types import EnergySource, MeterScope
from fedjoule_agent._state import write_json
from fedjoule_agent.drivers import Cpu, Meter, _system
from fedjoule_agent.drivers._knob import Knob
from fedjoule_agent.drivers._power_mode import read_power_mode

_VERSION = 2
_POWER_MODE = ", power mode "


class Point(NamedTuple):
    frequency_hertz: float
    samples_per_second: float
    # The meter's whole reading while the app trains, or None without a meter.
    power_watts: float | None
    # None for a knob that was left to the operating system.
    gpu_frequency_hertz: float | None = None
    memory_frequency_hertz: float | None = None
    cores: float | None = None
    power_limit_watts: float | None = None

    @classmethod
    def at(cls, setting: Setting, samples_per_second: float, watts: float | None) -> "Point":
        return cls(setting.frequency_hertz, samples_per_second, watts, *setting[1:])

    @property
    def setting(self) -> Setting:
        return Setting(self.frequency_hertz, *self[3:])


class Progress(NamedTuple):
    """How far a device has come that learns its table from its rounds."""

    trials_left: int
    # The most time that a trial was lent, as a multiple of the shortest.
    slowest_allowed: float | None


@dataclass(frozen=True, kw_only=True)
class Conditions:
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
    setting: Conditions
    trains_on_gpu: bool
    idle_watts: float | None
    points: tuple[Point, ...]
    # How long a change of setting takes.
    switch_seconds: float = 0.0
    # The readings as they were taken, where the points have had their noise evened out.
    trials: tuple[Point, ...] = ()
    # None for a calibration.
    learnt: Progress | None = None

    @property
    def has_power(self) -> bool:
        return self.idle_watts is not None and all(point.power_watts for point in self.points)

    def specs(self) -> dict[str, Any]:
        """The fields of `Device` that this gives."""
        if self.has_power:
            table = [point_at(p.setting, p.power_watts or 0, p[1]) for p in self.points]
            switch = {"switch_seconds": self.switch_seconds} if self.switch_seconds else {}
            return {"idle_power_watts": self.idle_watts, "operating_points": tuple(table), **switch}
        # Speed alone sets the work in the cubic law, counted in cycles. Power stays the scenario's.
        fastest = max(self.points, key=lambda point: point.samples_per_second)
        idle = {} if self.idle_watts is None else {"idle_power_watts": self.idle_watts}
        return idle | {
            "max_frequency_hertz": fastest.frequency_hertz,
            "flops_per_cycle": 1.0,
            "flops_per_sample": fastest.frequency_hertz / fastest.samples_per_second,
        }


def present_conditions(app_dir: Path | None, hardware: str, cpu: Cpu, meter: Meter) -> Conditions:
    """Without an app, its name and fingerprint are empty."""
    from fedjoule_compat._identity import identify_app

    app = None if app_dir is None else identify_app(app_dir)
    is_real = meter.source != "modelled"
    return Conditions(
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
    return {
        "version": _VERSION,
        **asdict(profile),
        "points": list(map(_point_to_json, profile.points)),
        "trials": list(map(_point_to_json, profile.trials)),
        "learnt": profile.learnt and profile.learnt._asdict(),
    }


def _point_to_json(point: Point) -> dict[str, Any]:
    """With only the knobs that were set."""
    entry = {name: v for name, v in point._asdict().items() if v is not None or name not in KNOBS}
    return entry | ({"cores": round(point.cores)} if point.cores else {})


def save_profile(profile: Profile, path: Path) -> None:
    write_json(path, profile_to_json(profile))


def load_profile(path: Path, now: Conditions, knobs: Iterable[Knob] = ()) -> Profile:
    """Raises `InputError` for one that is damaged, or stale in the present conditions."""
    try:
        profile = _parse(json.loads(path.read_bytes()))
    except OSError as error:
        fault = f"cannot be read: {error.strerror}"
    except KeyError as error:
        fault = f"is damaged: it lacks {error}"
    except (OverflowError, RecursionError, TypeError, ValueError) as error:
        fault = f"is damaged: {error}"
    else:
        if not (change := _what_changed(profile.setting, now) or _out_of_reach(profile, knobs)):
            return profile
        fault = f"is stale: {change}"
    raise InputError(f"The profile {path} {fault}. It is not used. Run `fedjoule-agent calibrate`.")


def _what_changed(then: Conditions, now: Conditions) -> str | None:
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


def _out_of_reach(profile: Profile, knobs: Iterable[Knob]) -> str | None:
    for knob in knobs:
        for value in {getattr(point, knob.field) for point in profile.points} - {None}:
            is_between = knob.is_continuous and knob.values[0] <= value <= knob.values[-1]
            if not (is_between or value in knob.values):
                return f"{knob.title[0].lower()}{knob.title[1:]} has other limits now"
    return None


def _from_version_1(data: dict[str, Any]) -> dict[str, Any]:
    """It knew no knob but the CPU's clock, and no way to make a profile but to calibrate."""
    return data | {"version": 2, "switch_seconds": 0.0, "trials": [], "learnt": None}


def _parse(data: Any) -> Profile:
    if not isinstance(data, dict):
        raise ValueError("it is not a JSON object")
    if data["version"] == 1:
        data = _from_version_1(data)
    if data["version"] != _VERSION:
        raise ValueError(f"its version is {data['version']!r}, and this agent reads {_VERSION}")
    setting = dict(data["setting"])
    setting["frequencies_hertz"] = tuple(setting["frequencies_hertz"])
    idle_watts = _optional_number(data, "idle_watts", 0.0)
    points = tuple(_parse_point(point, idle_watts or 0.0) for point in data["points"])
    trials = tuple(_parse_point(trial, math.ulp(0)) for trial in data["trials"])
    if not points or len({point.setting for point in points}) < len(points):
        raise ValueError("it needs points, each at its own frequency or setting")
    if len({tuple(knobs_of(point.setting)) for point in (*points, *trials)}) > 1:
        raise ValueError("its points do not all name the same knobs")
    if not all(trial.power_watts for trial in trials):
        raise ValueError("a trial has no power")
    frequencies = {point.frequency_hertz for point in points}
    if (table := set(setting["frequencies_hertz"])) and not frequencies <= table:
        raise ValueError("a point's frequency is not in its frequency table")
    if not isinstance(data["trains_on_gpu"], bool):
        raise ValueError("trains_on_gpu must be true or false")
    return Profile(
        setting=Conditions(**setting),
        trains_on_gpu=data["trains_on_gpu"],
        idle_watts=idle_watts,
        points=points,
        switch_seconds=_optional_number(data, "switch_seconds", 0.0) or 0.0,
        trials=trials,
        learnt=None if data["learnt"] is None else _parse_progress(data["learnt"]),
    )


def _parse_point(point: Any, least_watts: float) -> Point:
    return Point(
        _positive(point, "frequency_hertz"),
        _positive(point, "samples_per_second"),
        _optional_number(point, "power_watts", least_watts),
        *(None if point.get(name) is None else _positive(point, name) for name in KNOBS),
    )


def _parse_progress(record: Any) -> Progress:
    trials_left = _optional_number(record, "trials_left", 0) or 0
    return Progress(int(trials_left), _optional_number(record, "slowest_allowed", 0))


def _positive(record: Any, key: str) -> float:
    if type(value := record[key]) not in (int, float) or not 0 < value < math.inf:
        raise ValueError(f"{key} must be a number above 0, not {value!r}")
    return float(value)


def _optional_number(record: Any, key: str, least: float) -> float | None:
    if (value := record[key]) is None:
        return None
    if type(value) not in (int, float) or not least <= value < math.inf:
        raise ValueError(f"{key} must be a number of at least {least:g}, not {value!r}")
    return float(value)
