"""The configuration file that the service reads."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import tomli_w

from fedjoule import InputError
from fedjoule_agent._config import AgentConfig, parse_config, reading_config

_USER = "fedjoule-training"
_BLANK = "# The agent's configuration. docs/reference/agent-configuration.md lists its keys.\n"


class Configuration(NamedTuple):
    text: str
    user: str
    # Without the user, who may not exist yet.
    config: AgentConfig
    # The lines that were added or changed.
    news: str


def complete_configuration(source: Path | None, home: Path, python: Path | None) -> Configuration:
    """`source` with a training user and `python`. Its relative paths start from `home`."""
    with reading_config(source or home):
        text = source.read_text(encoding="utf-8-sig") if source else _BLANK
        data = tomllib.loads(text)
        user = data.get("training_user", _USER)
        if not isinstance(user, str) or not re.fullmatch(r"\w[\w.-]*", user, re.ASCII):
            raise InputError(f"training_user must be a user's name, not {user!r}.")
        given = data | ({"python": str(python)} if python else {})
        given.pop("training_user", None)
        config = parse_config(given, home / "agent.toml")
    paths = {"python": config.python, "state_dir": config.state_dir, "profile": config.profile}
    wanted = {"training_user": user} | {key: str(path) for key, path in paths.items() if path}
    news = {key: value for key, value in wanted.items() if data.get(key) != value}
    return Configuration(_with_keys(text, news), user, config, tomli_w.dumps(news))


def _with_keys(text: str, keys: dict[str, str]) -> str:
    """The owner's comments stay, unless the file is laid out in some rare way."""
    wanted, edited = tomllib.loads(text) | keys, text
    for key in keys.keys() & tomllib.loads(text).keys():
        edited = re.sub(rf"^[ \t]*{key}[ \t]*=.*\n?", "", edited, count=1, flags=re.MULTILINE)
    edited = tomli_w.dumps(keys) + edited
    with suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(edited) == wanted:
            return edited
    return tomli_w.dumps(wanted)
