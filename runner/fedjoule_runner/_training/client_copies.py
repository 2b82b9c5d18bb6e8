"""A copy of the app's modules for each device, as if each had a process of its own.

An app may keep its device's data in a global, and every device would then train on the first's.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType

from flwr.clientapp import ClientApp

from fedjoule import InputError
from fedjoule_compat._flower import FlowerApp, seed_generators
from fedjoule_compat._sources import forget_modules

# Each copy may hold a data set.
_MOST_COPIES = 32
_SHARING = "so devices share its globals here. Mind that it keeps no device's data in them"


class ClientCopies:
    def __init__(self, app: FlowerApp, devices: int, warn: Callable[[str], None]) -> None:
        self._copies: list[tuple[ClientApp, dict[str, ModuleType]]] = []
        try:
            while len(self._copies) < min(devices, _MOST_COPIES):
                self._copies.append(_import_anew(app))
        except InputError:
            self._copies = self._copies or [(app.load_client_app(), {})]
            warn(f"the app cannot be imported twice, {_SHARING}")
        if devices > _MOST_COPIES:
            warn(f"the app is imported at most {_MOST_COPIES} times, {_SHARING}")

    @contextmanager
    def of_device(self, row: int) -> Iterator[ClientApp]:
        """Meanwhile imports and pickles find this device's modules."""
        client_app, modules = self._copies[row % len(self._copies)]
        hidden = {name: sys.modules[name] for name in modules if name in sys.modules}
        _install(modules)
        try:
            yield client_app
        finally:
            _install(hidden)


def _import_anew(app: FlowerApp) -> tuple[ClientApp, dict[str, ModuleType]]:
    """Leaves `sys.modules` with the app's modules that it had."""

    def take_own_modules() -> dict[str, ModuleType]:
        before = dict(sys.modules)
        forget_modules(app.directory, before)
        return {name: module for name, module in before.items() if name not in sys.modules}

    servers = take_own_modules()
    try:
        # As an agent does.
        seed_generators(0)
        client_app = app.load_client_app()
    finally:
        own = take_own_modules()
        _install(servers)
    return client_app, own


def _install(modules: dict[str, ModuleType]) -> None:
    sys.modules.update(modules)
    for name, module in modules.items():
        package, _, attribute = name.rpartition(".")
        # A package may have given the name to something else, which is then left alone.
        names = getattr(sys.modules.get(package), "__dict__", {})
        if isinstance(names.get(attribute, module), ModuleType):
            names[attribute] = module
