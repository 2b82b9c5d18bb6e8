"""Plan federated training to meet a deadline on the least energy.

The names in `__all__` are the public API. Modules that start with an underscore are private.
"""

from fedjoule._comparison import compare, sweep
from fedjoule._errors import FedjouleError, InfeasibleError, InputError, PolicyError
from fedjoule._files.scenario import load_scenario
from fedjoule._fleet import Device, Fleet, OperatingPoint
from fedjoule._history import RoundRecord
from fedjoule._plan import Plan
from fedjoule._planning import plan
from fedjoule._policy import Policy
from fedjoule._progress import progress
from fedjoule._result import RunResult
from fedjoule._scenario import Channel, Scenario
from fedjoule._selector import Selector
from fedjoule._simulation.run import simulate
from fedjoule._verify import Violation, verify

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
    "Violation",
    "compare",
    "load_scenario",
    "plan",
    "progress",
    "simulate",
    "sweep",
    "verify",
]
