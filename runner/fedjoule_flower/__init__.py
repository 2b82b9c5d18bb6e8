"""Plan and meter an app that `flwr run` starts on a stock SuperLink and SuperNodes."""

from fedjoule_flower._mod import agent_mod
from fedjoule_flower._steer import steer

__all__ = ["agent_mod", "steer"]
