"""One seed for every random generator that an app is likely to use."""

import hashlib
import random
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

import numpy as np

# Where Flower's two `LocalDpMod`s draw their noise, from NumPy's global generator.
_LOCAL_NOISE = {
    "flwr.clientapp.mod.localdp_mod": "add_gaussian_noise_inplace",
    "flwr.client.mod.localdp_mod": "add_localdp_gaussian_noise_to_params",
}


def seed_generators(seed: int, *stream: int) -> None:
    """Seed Python, NumPy and PyTorch, even if that is imported later. Streams are independent."""
    if stream:
        seed = int.from_bytes(hashlib.sha256(repr((seed, *stream)).encode()).digest()[:4], "big")
    random.seed(seed)
    np.random.seed(seed if seed < 2**32 else divmod(seed, 2**32))  # noqa: NPY002 - apps draw from it
    _TORCH.seed(seed)
    for name, function in _LOCAL_NOISE.items():
        if (module := sys.modules.get(name)) and not isinstance(vars(module)[function], _Unseeded):
            setattr(module, function, _Unseeded(vars(module)[function]))


class _Unseeded:
    """Local privacy noise hides an update from the server, which knows the seed."""

    def __init__(self, add_noise: Any) -> None:
        self._add_noise = add_noise

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        np.random.seed()  # noqa: NPY002
        return self._add_noise(*arguments, **keywords)


class _TorchSeeder:
    """An import hook: an app may build its model in the same breath as it imports PyTorch."""

    _seed = 0

    def seed(self, seed: int) -> None:
        self._seed = seed
        if torch := sys.modules.get("torch"):
            torch.manual_seed(seed)
        elif self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "torch" or not (spec := PathFinder.find_spec(name, path)) or not spec.loader:
            return None
        execute = spec.loader.exec_module

        def execute_and_seed(module: ModuleType) -> None:
            # The import's own draws would set a first task apart from a repeat of it.
            python_state = random.getstate()
            execute(module)
            random.setstate(python_state)
            module.manual_seed(self._seed)

        spec.loader.exec_module = execute_and_seed  # type: ignore[method-assign]
        return spec


_TORCH = _TorchSeeder()
