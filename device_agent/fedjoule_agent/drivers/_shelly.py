"""Shelly plugs and meters of the second generation and later."""

from contextlib import suppress
from pathlib import Path

from fedjoule_agent.drivers._base import Reading
from fedjoule_agent.drivers._plug import Plug, UnmeteredError

# The kinds of component that can meter, and what each calls its power.
_POWER_FIELDS = {
    "switch": "apower",
    "pm1": "apower",
    "em1": "act_power",
    "em": "total_act_power",
    "light": "apower",
    "cover": "apower",
}


class Shelly(Plug):
    """`channel` is the number of the component that meters, whatever its kind."""

    kind = "shelly"

    def __init__(self, sysfs: Path, address: str, channel: int = 0) -> None:
        super().__init__(address)
        self._channel = channel
        self._may_be_switch = True

    def read(self) -> Reading:
        # Most are switches, whose own status is a far shorter answer than the whole device's.
        if self._may_be_switch:
            with suppress(UnmeteredError):
                status = self._fetch(f"/rpc/Switch.GetStatus?id={self._channel}")
                return self._to_reading(self._pick_power(status, "apower"))
        status = self._fetch("/rpc/Shelly.GetStatus")
        for kind, field in _POWER_FIELDS.items():
            with suppress(UnmeteredError):
                watts = self._pick_power(status, f"{kind}:{self._channel}", field)
                self._may_be_switch = kind == "switch"
                return self._to_reading(watts)
        raise UnmeteredError(
            f"{self._name} reports no power on channel {self._channel}. Has it a meter there?"
        )
