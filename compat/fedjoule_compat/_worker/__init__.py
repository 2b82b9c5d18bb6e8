"""The child processes that run the user's app on a device.

They run in the app's own Python, so they need only 3.10, NumPy and Flower.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands for a library until something in it is used."""

    def __getattr__(self, name: str) -> Any:
        self.withdraw()
        return getattr(import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


def _load_flower_lightly() -> None:
    # Flower imports httpx, which would load its optional command line, with Rich and Pygments.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    import_module("flwr")
    # Its reader of pyproject.toml would load 5 MB of Requests, and makes no request.
    sys.modules.setdefault("requests", stand_in := _Deferred("requests"))
    import_module("flwr.common.config")
    stand_in.withdraw()


_load_flower_lightly()
