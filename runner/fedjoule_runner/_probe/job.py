"""What a probe is told: the app's rounds, its local work and their keys. And the channel."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fedjoule import InputError
from fedjoule._inputs import CHANNEL, TRAINING
from fedjoule._model import AppKeys, Channel
from fedjoule._units import parse_quantity
from fedjoule_compat._flower import FlowerApp

# The usual names, likeliest first, without their hyphens or underscores.
_ROUNDS_NAMES = ("numserverrounds", "numrounds", "serverrounds", "rounds")
_STEPS_NAMES = ("localepochs", "numlocalepochs", "numepochs", "epochs", "localsteps")
# Flower's quickstarts save a model if this is set. A probe's must not replace a trained one.
_SAVING_KEY = "save-model"
# One Wi-Fi channel. The noise is thermal, at room temperature, with a receiver's 7 dB on top.
_BANDWIDTH_HERTZ = 20e6
_NOISE_DBM_IN_ONE_HERTZ = -174 + 7


@dataclass(frozen=True)
class Job:
    rounds: int
    local_steps: int
    keys: AppKeys
    # For the probe's own run.
    run_config: dict[str, Any]


def read_job(app: FlowerApp, given: Mapping[str, Any], rounds_key: str, steps_key: str) -> Job:
    """An empty key is looked for among the usual names."""
    config = app.run_config(given)
    rounds_key = _find_key(app, rounds_key, _ROUNDS_NAMES, "--rounds-key", AppKeys.rounds_key)
    if steps_key or _usual_key(app, _STEPS_NAMES):
        steps_key = _find_key(app, steps_key, _STEPS_NAMES, "--steps-key", AppKeys.steps_key)
    else:
        # An app with no setting for its local work does one step of it.
        config[steps_key := AppKeys.steps_key] = 1
    for key, name in ((rounds_key, "rounds"), (steps_key, "local_steps")):
        if type(value := config[key]) is not int or not 1 <= value <= TRAINING[name].high:
            raise InputError(
                f"the run config has {key} = {value!r}. Give a whole number from 1 to "
                f"{TRAINING[name].high:,.0f}, as in --run-config {key}=5."
            )
    run_config = {key: value for key, value in given.items() if key != rounds_key}
    if config.get(_SAVING_KEY) is True:
        run_config.setdefault(_SAVING_KEY, False)
    rounds, local_steps = int(config[rounds_key]), int(config[steps_key])
    return Job(rounds, local_steps, AppKeys(rounds_key, steps_key), run_config)


def read_channel(bandwidth: str | None, noise: str | None) -> tuple[Channel, dict[str, str]]:
    """The channel, and the notes on it."""
    hertz = _BANDWIDTH_HERTZ if bandwidth is None else _channel_value("bandwidth", bandwidth)
    dbm = round(_NOISE_DBM_IN_ONE_HERTZ + 10 * math.log10(hertz))
    watts = 10 ** (dbm / 10 - 3) if noise is None else _channel_value("noise", noise)
    return Channel(hertz, watts), {
        "channel.bandwidth": "reported: --bandwidth" if bandwidth else "assumed: a Wi-Fi channel",
        "channel.noise": "reported: --noise" if noise else "assumed: a usual receiver's",
    }


def _channel_value(name: str, text: str) -> float:
    key = CHANNEL[name]
    try:
        value = parse_quantity(text, key.kind)
    except ValueError as error:
        raise InputError(f"--{name}: {error}") from None
    if complaint := key.complaint(value, text):
        raise InputError(f"--{name}: {complaint}")
    return value


def find_job(app: FlowerApp, given: Mapping[str, Any]) -> tuple[int | None, int, AppKeys]:
    """The app's own rounds, if it has a key for them, its local steps, and the two keys."""
    config, counts, keys = app.run_config(given), [], []
    for name, names in (("rounds", _ROUNDS_NAMES), ("local_steps", _STEPS_NAMES)):
        value = config.get(key := _usual_key(app, names) or "")
        is_count = type(value) is int and 1 <= value <= TRAINING[name].high
        counts.append(value if is_count else None)
        # A key that holds something else, such as half an epoch, is left as it is.
        keys.append(key if is_count else f"no-{name.replace('_', '-')}")
    rounds, local_steps = counts
    return rounds, local_steps or 1, AppKeys(*keys)


def _usual_key(app: FlowerApp, names: tuple[str, ...]) -> str | None:
    keys = {re.sub(r"[-_]", "", key.rpartition(".")[2].lower()): key for key in app.default_config}
    return next((keys[name] for name in names if name in keys), None)


def _find_key(app: FlowerApp, given: str, names: tuple[str, ...], option: str, usual: str) -> str:
    key = given or _usual_key(app, names) or usual
    if key not in app.default_config:
        raise InputError(
            f"{app.manifest}: [tool.flwr.app.config] has no key {key!r}. Add it, or name the "
            f"app's own with {option}. It has: {', '.join(app.default_config) or 'none'}."
        )
    return key
