"""A policy class in a local file, named as "file.py:Class"."""

import sys
from functools import cache
from pathlib import Path
from types import ModuleType

from fedjoule._errors import InputError
from fedjoule._extensions.policy import Policy


def is_file_reference(reference: str) -> bool:
    return ".py:" in reference or reference.endswith(".py")


def split_reference(reference: str) -> tuple[str, str]:
    """The file, and the class name, which is empty if none is given."""
    file, _, name = (reference + ":" if reference.endswith(".py") else reference).rpartition(":")
    return file, name


def run_file(file: str) -> ModuleType:
    path = Path(file).expanduser().resolve()
    return _run_source(path, path.read_bytes())


def pick_class(module: ModuleType, file: str, name: str) -> type[Policy]:
    policies = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Policy) and value is not Policy
    }
    if name in policies:
        return policies[name]
    if not policies:
        raise InputError(f"{file} defines no subclass of fedjoule.Policy")
    problem = f"has no policy class {name!r}" if name else "needs the name of a class"
    raise InputError(f"{file} {problem}; write {' or '.join(f'{file}:{key}' for key in policies)}")


@cache
def _run_source(path: Path, source: bytes) -> ModuleType:
    """Run once for each content, so an edit in a notebook session is seen and a sweep is quick."""
    # Imported late, since it loads OpenSSL, which most commands do not need.
    import hashlib

    module = ModuleType(f"_fedjoule_policy_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}")
    module.__file__ = str(path)
    # Dataclasses and pickle look a class's module up by name.
    sys.modules[module.__name__] = module
    # It may import the files beside it. They come last, so that they hide no installed package.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(source, path, "exec"), vars(module))
    return module
