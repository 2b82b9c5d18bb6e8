"""The process in which a policy runs. Both ends run code that is installed here, so they pickle."""

import pickle
from dataclasses import fields
from typing import Any

import fedjoule
from fedjoule._extensions import POLICY_GROUP, load_plugin, load_policy
from fedjoule_compat._child import Parent

# One instance serves a whole run, so a policy may keep what it has learnt.
_policies: dict[str, fedjoule.Policy] = {}


def _answer(name: str, scenario: fedjoule.Scenario | None) -> Any:
    try:
        # Only what is installed here: a name from the wire must not open a file.
        load_plugin(POLICY_GROUP, name)
        if scenario is None:
            return None
        if name not in _policies:
            _policies[name] = load_policy(name, scenario)
        plan = fedjoule.plan(scenario, _policies[name])
        return {f.name: getattr(plan, f.name) for f in fields(plan) if f.name != "scenario"}
    except fedjoule.InfeasibleError as error:
        return fedjoule.InfeasibleError(str(error), error.min_duration_seconds)
    except fedjoule.InputError as error:
        return fedjoule.InputError(str(error))
    except fedjoule.FedjouleError as error:
        return fedjoule.PolicyError(str(error))


if __name__ == "__main__":
    _parent = Parent()
    while True:
        _parent.send("answer", pickle.dumps(_answer(*pickle.loads(_parent.receive()["blobs"][0]))))
