"""Read an app's folder and configuration, and load its components."""

import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import flwr
from flwr.clientapp import ClientApp
from flwr.common import config
from flwr.serverapp import ServerApp
from flwr.supercore.object_ref import load_app

from fedjoule._errors import InputError

_NOT_THE_APPS = ("/fedjoule_compat/", "/fedjoule_runner/", "/importlib/")


class AppFolder:
    """A Flower app's folder: its configuration and its two components."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.manifest = directory / "pyproject.toml"
        try:
            settings = config.get_project_config(directory)["tool"]["flwr"]["app"]
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{self.manifest}: {error}") from None
        self._components = settings["components"]
        self.default_config: dict[str, Any] = config.flatten_dict(settings.get("config"))

    def run_config(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        if unknown := [key for key in overrides if key not in self.default_config]:
            raise InputError(
                f"{self.manifest}: [tool.flwr.app.config] has no key {unknown[0]!r}. "
                f"It has: {', '.join(self.default_config) or 'none'}."
            )
        return {**self.default_config, **overrides}

    def load_server_app(self) -> ServerApp:
        app: ServerApp = self._load("serverapp", ServerApp)
        return app

    def load_client_app(self) -> ClientApp:
        app: ClientApp = self._load("clientapp", ClientApp)
        return app

    def _load(self, component: str, expected: type) -> Any:
        reference = self._components.get(component)
        place = f"{self.manifest}: {component} = {reference!r}"
        try:
            app = load_app(reference, ImportError, self.directory)
        except (Exception, SystemExit) as error:
            raise InputError(f"{place} cannot be loaded: {describe_exception(error)}") from None
        if not isinstance(app, expected):
            raise InputError(f"{place} is a {type(app).__name__}, not a {expected.__name__}.")
        return app


def describe_exception(error: BaseException) -> str:
    """One line: what the user's code raised, and where."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<", str(Path(flwr.__file__).parent)))
        and not any(part in frame.filename for part in _NOT_THE_APPS)
    ]
    own_frames = [frame for frame in frames if "-packages/" not in frame.filename] or frames
    place = f" at {own_frames[-1].filename}:{own_frames[-1].lineno}" if own_frames else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split())}"


def parse_config(texts: Sequence[str], option: str) -> dict[str, Any]:
    """Read `--run-config` or `--node-config` as Flower does."""
    for text in texts:
        # Flower would drop such a word in silence.
        if text.strip() and "=" not in text and not text.endswith(".toml"):
            raise InputError(f"{option} {text!r}: write key=value, or name a .toml file.")
    try:
        return config.parse_config_args(list(texts))
    except (click.ClickException, ValueError, OSError) as error:
        raise InputError(f"{option}: {error}") from None
