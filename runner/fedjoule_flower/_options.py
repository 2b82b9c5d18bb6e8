"""Check the options of `steer`, and those that the run config overrides."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from fedjoule import InputError, Scenario, load_scenario
from fedjoule._model import with_option
from fedjoule._units import seconds_of
from fedjoule_proto._channels import Address, Endpoint, read_endpoint
from fedjoule_runner._training import RunOptions

_PREFIX = "fedjoule."
_PATH, _TIME = ("a path", (str, PathLike)), ('a time such as "60 s"', (str, int, float))
_TEXT, _FLAG = ("a string", (str,)), ("true or false", (bool,))
_KINDS: dict[str, tuple[str, tuple[type, ...]]] = {
    **dict.fromkeys(("scenario", "certs", "out"), _PATH),
    **dict.fromkeys(("orchestrator", "policy", "name", "compression"), _TEXT),
    **dict.fromkeys(("insecure", "start_with_present", "require_measured", "open_loop"), _FLAG),
    **dict.fromkeys(("wait", "patience"), _TIME),
    "queue": _FLAG,
    "seed": ("a whole number from 0", (int,)),
    "target": ('an accuracy such as "89%"', (str, int, float)),
    "quorum": ("a share from 0 to 1", (int, float)),
}
_OPTIONAL = ("certs", "out", "patience", "target")
_MOST = {"seed": 2**63 - 1, "quorum": 1}


class Setup(NamedTuple):
    scenario: Scenario
    endpoint: Endpoint
    options: RunOptions
    out: Path | None


def read_options(given: Mapping[str, Any], run_config: Mapping[str, Any], app_dir: Path) -> Setup:
    values = _merged(given, run_config)
    scenario, certs, out = (
        app_dir / Path(values[key]).expanduser() if values[key] else None
        for key in ("scenario", "certs", "out")
    )
    if scenario is None:
        raise InputError("steer: name a scenario file.")
    if (certs is None) != values["insecure"]:
        raise InputError(
            "steer: give either certs, an operator's folder from `fedjoule certs`, or "
            "insecure=True for plain text."
        )
    Address.parse(values["orchestrator"], "steer: orchestrator")
    patience = values["patience"]
    as_they_are = ("name", "policy", "seed", "quorum", "start_with_present", "require_measured")
    options = RunOptions(
        wait_seconds=_seconds(values["wait"], "wait"),
        patience_seconds=None if patience in (None, "") else _seconds(patience, "patience"),
        queues=values["queue"],
        **{key: values[key] for key in (*as_they_are, "open_loop")},
    )
    endpoint = read_endpoint(values["orchestrator"], certs, values["insecure"])
    target = None if values["target"] == "" else values["target"]
    job = with_option(load_scenario(scenario), "target_accuracy", target, "steer: target")
    job = with_option(job, "compression", values["compression"] or None, "steer: compression")
    return Setup(job, endpoint, options, out)


def _merged(given: Mapping[str, Any], run_config: Mapping[str, Any]) -> dict[str, Any]:
    values = dict(given)
    for key, value in run_config.items():
        if key.startswith(_PREFIX):
            if (name := key.removeprefix(_PREFIX).replace("-", "_")) not in _KINDS:
                known = ", ".join(sorted(_KINDS))
                raise InputError(f"the run-config key {key!r} is no option of steer: {known}.")
            values[name] = value
    for name, value in values.items():
        wanted, types = _KINDS[name]
        fits = isinstance(value, types) and (bool in types or not isinstance(value, bool))
        if fits and isinstance(value, int | float):
            fits = 0 <= value <= _MOST.get(name, math.inf)
        if not fits and not (value is None and name in _OPTIONAL):
            raise InputError(f"steer: {name} must be {wanted}, not {value!r}.")
    return values


def _seconds(value: str | float, name: str) -> float:
    return seconds_of(value if isinstance(value, str) else f"{value} s", f"steer: {name}")
