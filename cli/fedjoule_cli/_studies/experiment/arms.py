"""What an experiment compares: policies, each perhaps with settings of its own."""

import shlex
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fedjoule import InputError, Scenario
from fedjoule._inputs import printable

# The keys of an arm that change the scenario, and their names there.
_SCENARIO_KEYS = {
    "selector": "selection",
    "compression": "compression",
    "local_steps": "local_steps",
    "rounds": "rounds",
}
_EXAMPLE = "--arm 'three: policy=governor local_steps=3 learning-rate=0.1'"


@dataclass(frozen=True)
class Arm:
    """Under its `name` an arm's runs are listed and summed up."""

    name: str
    policy: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    run_config: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        return self.name == self.policy and not self.changes and not self.run_config

    def scenario(self, shared: Scenario) -> Scenario:
        changes = dict(self.changes)
        # The scenario's options belong to the scenario's selector.
        if changes.get("selection") == shared.selector:
            del changes["selection"]
        try:
            return shared.replace(**changes) if changes else shared
        except InputError as error:
            raise InputError(str(error).replace("Scenario.replace", f"--arm {self.name}")) from None


def read_arms(
    texts: Sequence[str], policies: Sequence[str], baseline: str, default_policy: str
) -> dict[str, Arm]:
    """By name. The baseline is the arm of that name, or else that policy as it is."""
    arms = {name: Arm(name, name) for name in policies or [default_policy] * (not texts)}
    for text in texts:
        arm = _read_arm(text)
        if arms.setdefault(arm.name, arm) != arm:
            raise InputError(f"--arm: two arms are named {arm.name!r}. Give each its own name.")
    arms.setdefault(baseline, Arm(baseline, baseline))
    return arms


def _read_arm(text: str) -> Arm:
    name, colon, settings = (part.strip() for part in text.partition(":"))
    if not (colon and name and name.isprintable()) or "=" in name:
        raise InputError(f"--arm {printable(text)!r} has no name. Write it as in {_EXAMPLE}.")
    lexer = shlex.shlex(settings, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    try:
        words = list(lexer)
    except ValueError as error:
        raise InputError(f"--arm {name}: {str(error).lower()}.") from None
    values: dict[str, Any] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not (key and equals) or key in values:
            fault = "is given twice" if key in values else "is not KEY=VALUE"
            raise InputError(f"--arm {name}: {word!r} {fault}. Write it as in {_EXAMPLE}.")
        values[key] = value
    policy = values.pop("policy", name)
    changes = {
        ours: _typed(values.pop(key)) for key, ours in _SCENARIO_KEYS.items() if key in values
    }
    run_config = {key.removeprefix("config."): _typed(value) for key, value in values.items()}
    return Arm(name, policy, changes, run_config)


def _typed(text: str) -> bool | int | float | str:
    """A number or a boolean as TOML writes them. Anything else is text."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    return value if isinstance(value, bool | int | float | str) else text
