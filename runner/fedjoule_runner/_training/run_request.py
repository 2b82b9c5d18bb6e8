"""What a caller asks for: a new run, or the rest of one."""

import json
import platform
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from fedjoule import InputError, Scenario
from fedjoule._files import scenario_to_dict
from fedjoule._notices import print_warning
from fedjoule_compat._flower import FlowerApp
from fedjoule_compat._sources import names_batches
from fedjoule_proto._wire import Config, config_to_wire
from fedjoule_proto.v1.operator_pb2 import RunRequest


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The fields are those of `RunRequest`, which says what each means."""

    name: str = ""
    policy: str = ""
    run_config: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    wait_seconds: float = 60.0
    start_with_present: bool = False
    queues: bool = False
    quorum: float = 0.5
    patience_seconds: float | None = None
    require_measured: bool = False
    open_loop: bool = False
    is_scenario_guessed: bool = False
    are_rounds_unknown: bool = False


def new_run_request(app: FlowerApp, scenario: Scenario, options: RunOptions) -> RunRequest:
    config = app.run_config(options.run_config) | _job_config(app, scenario, options.run_config)
    versions = {name: version(name) for name in ("fedjoule", "flwr", "numpy")}
    fields: dict[str, Any] = vars(options) | {"run_config": config_to_wire(config)}
    return RunRequest(
        **fields,
        run_id=f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}",
        scenario_json=json.dumps(scenario_to_dict(scenario)),
        app=app.identity,
        uses_batches=names_batches(app.manifest.parent),
        versions=versions | {"python": platform.python_version()},
    )


def following_run_config(scenario: Scenario, given: Mapping[str, Any]) -> Scenario:
    """A scenario is a forecast, so rounds or local steps that the user gives the app come first."""
    keys = {"rounds": scenario.app.rounds_key, "local_steps": scenario.app.steps_key}
    for name, key in keys.items():
        value, listed = given.get(key), getattr(scenario, name)
        if type(value) is int and 0 < value != listed:
            print_warning(
                f"the run config sets {key} to {value}, and the scenario has {name} = {listed}; "
                f"the run is planned for {value}"
            )
            scenario = scenario.replace(**{name: value})
    return scenario


def resume_request(
    app: FlowerApp, run: str, wait_seconds: float, *, queues: bool = False
) -> RunRequest:
    """`run` is an id or a name, or empty for the latest."""
    return RunRequest(
        run_id=run, resume=True, app=app.identity, wait_seconds=wait_seconds, queues=queues
    )


def missing_keys(app: FlowerApp, scenario: Scenario) -> dict[str, str]:
    """For "rounds" and "local_steps", if the app has no key to take them, words that say so."""
    keys = {"rounds": "rounds_key", "local_steps": "steps_key"}
    return {
        name: f"{app.manifest}: [tool.flwr.app.config] has no key {key!r}, through which the "
        f"scenario's {name} reach the app. Add it, or name the app's own key as {setting} "
        f"under [app] in the scenario. It has: {', '.join(app.default_config) or 'none'}."
        for name, setting in keys.items()
        if (key := getattr(scenario.app, setting)) not in app.default_config
    }


def _job_config(app: FlowerApp, scenario: Scenario, given: Mapping[str, Any]) -> Config:
    """The scenario sets the rounds and the local work, where the app has keys for them."""
    config: Config = {}
    for key, name, value in (
        (scenario.app.rounds_key, "rounds", scenario.rounds),
        (scenario.app.steps_key, "local_steps", scenario.local_steps),
    ):
        if key not in app.default_config:
            continue
        if given.get(key, value) != value:
            raise InputError(
                f"--run-config sets {key} to {given[key]!r}, but the scenario has {name} = "
                f"{value}. Change it in the scenario, which the plan is made from."
            )
        config[key] = int(value)
    return config
