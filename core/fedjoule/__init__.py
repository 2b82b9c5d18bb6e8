"""Plan federated training to meet a deadline on the least energy.

The names in `__all__` are the public API. Modules that start with an underscore are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fedjoule._errors import FedjouleError, InfeasibleError, InputError, PolicyError
    from fedjoule._extensions.policy import Policy
    from fedjoule._extensions.selector import Selector
    from fedjoule._files.scenario import load_scenario
    from fedjoule._fleet.channel import Channel
    from fedjoule._fleet.devices import Device, Fleet
    from fedjoule._fleet.operating_point import OperatingPoint
    from fedjoule._fleet.setting import Setting
    from fedjoule._model.history import RoundRecord
    from fedjoule._model.result import RunResult
    from fedjoule._model.scenario import Scenario
    from fedjoule._planning.comparison import compare, sweep
    from fedjoule._planning.planner import plan
    from fedjoule._plans.plan import Plan
    from fedjoule._plans.verify import Violation, verify
    from fedjoule._progress import progress
    from fedjoule._simulation.run import simulate
    from fedjoule._work import batches

__all__ = [
    "Channel",
    "Device",
    "FedjouleError",
    "Fleet",
    "InfeasibleError",
    "InputError",
    "OperatingPoint",
    "Plan",
    "Policy",
    "PolicyError",
    "RoundRecord",
    "RunResult",
    "Scenario",
    "Selector",
    "Setting",
    "Violation",
    "batches",
    "compare",
    "load_scenario",
    "plan",
    "progress",
    "simulate",
    "sweep",
    "verify",
]

# Each is imported on first use, so that an app on a small device does not hold the planner.
_NAMES_BY_MODULE = {
    "_planning.comparison": ("compare", "sweep"),
    "_errors": ("FedjouleError", "InfeasibleError", "InputError", "PolicyError"),
    "_files.scenario": ("load_scenario",),
    "_fleet.devices": ("Device", "Fleet"),
    "_fleet.operating_point": ("OperatingPoint",),
    "_fleet.setting": ("Setting",),
    "_model.history": ("RoundRecord",),
    "_plans.plan": ("Plan",),
    "_planning.planner": ("plan",),
    "_extensions.policy": ("Policy",),
    "_progress": ("progress",),
    "_work": ("batches",),
    "_model.result": ("RunResult",),
    "_fleet.channel": ("Channel",),
    "_model.scenario": ("Scenario",),
    "_extensions.selector": ("Selector",),
    "_simulation.run": ("simulate",),
    "_plans.verify": ("Violation", "verify"),
}


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
