"""What has moved between Flower 1.30, the last for Python 3.10, and the releases we depend on."""

from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any


def _moved(name: str, module: str, earlier_module: str) -> Any:
    return getattr(import_module(module if find_spec(module) else earlier_module), name)


if TYPE_CHECKING:
    from flwr.compat.common.recorddict_compat import fitres_to_recorddict, parameters_to_arrayrecord
    from flwr.supercore.object_ref import load_app
    from flwr.supercore.run import Run
    from flwr.supercore.task_identity import TaskIdentity
else:
    _CONVERSIONS = "flwr.compat.common.recorddict_compat", "flwr.common.recorddict_compat"
    fitres_to_recorddict = _moved("fitres_to_recorddict", *_CONVERSIONS)
    parameters_to_arrayrecord = _moved("parameters_to_arrayrecord", *_CONVERSIONS)
    load_app = _moved("load_app", "flwr.supercore.object_ref", "flwr.common.object_ref")
    Run = _moved("Run", "flwr.supercore.run", "flwr.common.typing")
    try:
        from flwr.supercore.task_identity import TaskIdentity
    except ModuleNotFoundError:
        # Older releases make a `Message` without one.
        TaskIdentity = SimpleNamespace()

__all__ = ["Run", "TaskIdentity", "fitres_to_recorddict", "load_app", "parameters_to_arrayrecord"]
