"""Shelly plugs of the second generation and later."""

from pathlib import Path

from fedjoule_agent.drivers._base import Reading
from fedjoule_agent.drivers._plug import Plug


class Shelly(Plug):
    kind = "shelly"

    def __init__(self, sysfs: Path, address: str, channel: int = 0) -> None:
        super().__init__(address)
        self._path = f"/rpc/Switch.GetStatus?id={channel}"

    def read(self) -> Reading:
        return self._to_reading(self._pick_power(self._fetch(self._path), "apower"))
