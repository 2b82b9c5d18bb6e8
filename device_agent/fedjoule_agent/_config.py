"""The agent's configuration file."""

import pwd
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from fedjoule import InputError
from fedjoule._extensions import did_you_mean
from fedjoule._inputs import DEVICE, KNOB

ROLES = ("cpu", "radio", "meter")
_VERSION = 1
# The keys of [device] that a scenario has too. They are read by its rules.
_SPECS = (
    "samples",
    "idle_power",
    "circuit_power",
    "amplifier_efficiency",
    "max_power",
    "min_power",
    "link_efficiency",
    "max_rate",
    "energy_budget",
    "switch_time",
)
_TOP_KEYS = ("version", "training_user", "python", "accept_apps", "state_dir", "profile", "device")
_SWITCHES = ("trains_on", "fixed_speed", "knobs", "gpus", "explore")


class DriverChoice(NamedTuple):
    name: str
    options: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class AgentConfig:
    path: Path | None = None
    training_user: str | None = None
    python: Path | None = None
    accepts_apps: bool = False
    state_dir: Path | None = None
    profile: Path | None = None
    # By role. A role that is absent here is detected.
    drivers: Mapping[str, DriverChoice] = field(default_factory=dict)
    # Fields of `Device`, in SI units.
    specs: Mapping[str, float] = field(default_factory=dict)
    # None leaves these to detection.
    trains_on_gpu: bool | None = None
    fixed_speed: bool | None = None
    # The further knobs that may be set, and the NVIDIA GPUs that train.
    knobs: tuple[str, ...] | None = None
    gpus: tuple[str, ...] | None = None
    # Whether the device may learn its table while it trains.
    explores: bool = True


def load_config(path: Path | None) -> AgentConfig:
    if path is None:
        return AgentConfig()
    with reading_config(path):
        return parse_config(tomllib.loads(path.read_text(encoding="utf-8-sig")), path)


@contextmanager
def reading_config(path: Path) -> Iterator[None]:
    """Whatever goes wrong meanwhile is laid to this file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read the configuration {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def refuse_unknown_keys(given: Iterable[str], known: Iterable[str], place: str) -> None:
    known = list(known)
    for key in given:
        if key not in known:
            raise InputError(
                f"{place} has no key {key!r}{did_you_mean(key, known)}. "
                f"Its keys are: {', '.join(known)}."
            )


def parse_config(data: dict[str, Any], path: Path) -> AgentConfig:
    if data.get("version", _VERSION) != _VERSION:
        raise InputError(f"version {data['version']!r} is not {_VERSION}. Upgrade fedjoule.")
    refuse_unknown_keys(data, (*_TOP_KEYS, *ROLES), "the file")
    device = _get(data, "device", dict) or {}
    refuse_unknown_keys(device, (*_SPECS, *_SWITCHES), "[device]")
    trains_on = device.get("trains_on")
    if trains_on not in (None, "cpu", "gpu"):
        raise InputError(f'[device] trains_on must be "cpu" or "gpu", not {trains_on!r}.')
    return AgentConfig(
        path=path,
        training_user=_known_user(_get(data, "training_user", str)),
        # Not resolved, since a virtual environment's Python is a link that leads out of it.
        python=path.parent.absolute() / python if (python := _get(data, "python", str)) else None,
        accepts_apps=bool(_get(data, "accept_apps", bool)),
        state_dir=_beside(path, _get(data, "state_dir", str)),
        profile=_beside(path, _get(data, "profile", str)),
        drivers={
            role: _parse_choice(role, table) for role in ROLES if (table := _get(data, role, dict))
        },
        specs={DEVICE[key].field: _parse_spec(key, device[key]) for key in _SPECS if key in device},
        trains_on_gpu=None if trains_on is None else trains_on == "gpu",
        fixed_speed=_get(device, "fixed_speed", bool),
        knobs=_knob_names(_names(device, "knobs")),
        gpus=_names(device, "gpus"),
        explores=_get(device, "explore", bool) is not False,
    )


def _get(table: Mapping[str, Any], key: str, kind: type) -> Any:
    if (value := table.get(key)) is not None and not isinstance(value, kind):
        wanted = {dict: f"a table, [{key}]", str: "text in quotes", bool: "true or false"}[kind]
        raise InputError(f"{key} must be {wanted}.")
    return value


def _names(device: Mapping[str, Any], key: str) -> tuple[str, ...] | None:
    if (names := device.get(key)) is None:
        return None
    if not isinstance(names, list) or not all(type(name) in (str, int) for name in names):
        raise InputError(f"[device] {key} must be a list of names in quotes.")
    if key == "gpus" and not names:
        raise InputError("[device] gpus must name at least one GPU.")
    return tuple(map(str, names))


def _knob_names(names: tuple[str, ...] | None) -> tuple[str, ...] | None:
    for name in names or ():
        if name not in KNOB:
            raise InputError(
                f"[device] knobs: there is no knob {name!r}{did_you_mean(name, list(KNOB))}. "
                f"Choose from: {', '.join(KNOB)}."
            )
    return names


def _beside(config_path: Path, name: str | None) -> Path | None:
    return None if name is None else (config_path.parent / name).resolve()


def _known_user(name: str | None) -> str | None:
    try:
        return None if name is None else pwd.getpwnam(name).pw_name
    except KeyError:
        raise InputError(
            f"training_user: there is no user {name!r}. Add it with useradd."
        ) from None


def _parse_choice(role: str, table: dict[str, Any]) -> DriverChoice:
    options = dict(table)
    name = options.pop("driver", "cpufreq" if role == "cpu" else None)
    if not isinstance(name, str):
        raise InputError(f'[{role}] must name its driver, as in driver = "NAME".')
    return DriverChoice(name, options)


def _parse_spec(key: str, value: Any) -> float:
    try:
        return DEVICE[key].read(value)
    except InputError as error:
        raise InputError(f"[device] {key}: {error}") from None
