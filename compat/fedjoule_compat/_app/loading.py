"""Read an app's folder and configuration, and load its components."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from flwr.clientapp import ClientApp
from flwr.common import config
from flwr.serverapp import ServerApp

from fedjoule._errors import InputError
from fedjoule_compat._app.dependencies import missing_dependencies
from fedjoule_compat._app.exceptions import describe_exception
from fedjoule_compat._app.versions import load_app


class AppFolder:
    """A Flower app's folder: its configuration and its two components."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.manifest = directory / "pyproject.toml"
        try:
            manifest = config.get_project_config(directory)
            settings = manifest["tool"]["flwr"]["app"]
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{self.manifest}: {error}") from None
        declared = manifest["project"].get("dependencies")
        self._requirements = declared if isinstance(declared, list) else []
        self._components = settings["components"]
        self.default_config: dict[str, Any] = config.flatten_dict(settings.get("config"))

    def run_config(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        if unknown := [key for key in overrides if key not in self.default_config]:
            raise InputError(
                f"{self.manifest}: [tool.flwr.app.config] has no key {unknown[0]!r}. "
                f"It has: {', '.join(self.default_config) or 'none'}."
            )
        return {**self.default_config, **overrides}

    def missing_dependencies(self) -> list[str]:
        """Those that this Python lacks."""
        return missing_dependencies(self._requirements)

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
            # Flower 1.30 hides a missing module behind a paragraph about references.
            is_wrapped = type(error) is ImportError and isinstance(error.__cause__, ImportError)
            cause = describe_exception((is_wrapped and error.__cause__) or error, self.directory)
            if isinstance(error, ImportError) and (missing := self.missing_dependencies()):
                cause += f". Install what the app declares: pip install {' '.join(missing)}"
            raise InputError(f"{place} cannot be loaded: {cause}") from None
        if not isinstance(app, expected):
            raise InputError(f"{place} is a {type(app).__name__}, not a {expected.__name__}.")
        return app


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
