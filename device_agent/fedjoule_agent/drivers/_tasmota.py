"""Plugs that run Tasmota."""

from pathlib import Path
from urllib.parse import quote, urlencode

from fedjoule_agent.drivers._base import DriverError, Reading
from fedjoule_agent.drivers._plug import Plug

# From here on, rounding to a watt is within 1%.
_WHOLE_WATTS_DO_FROM = 50
_WHOLE_WATTS = (
    "The Tasmota plug gives whole watts, which is too coarse for a device this small. "
    "Enter `WattRes 2` in its console."
)


class Tasmota(Plug):
    kind = "tasmota"

    def __init__(
        self,
        sysfs: Path,
        address: str,
        channel: int = 0,
        user: str = "admin",
        password: str | None = None,
    ) -> None:
        super().__init__(address)
        self._channel = channel
        self._login = {} if password is None else {"user": user, "password": password}

    def read(self) -> Reading:
        # Older firmware has its sensors under the second command.
        for command in ("Status 10", "Status 8"):
            query = urlencode({"cmnd": command, **self._login}, quote_via=quote)
            answer = self._fetch(f"/cm?{query}")
            if isinstance(answer, dict) and "WARNING" in answer:
                raise DriverError(f"{self._name} asks for a login.")
            if isinstance(answer, dict) and "StatusSNS" in answer:
                break
        power = self._pick_power(answer, "StatusSNS", "ENERGY", "Power")
        channels = power if isinstance(power, list) else [power]
        if not 0 <= self._channel < len(channels):
            raise DriverError(f"{self._name} has no channel {self._channel}; the first is 0.")
        watts = channels[self._channel]
        # With decimals turned on, even a whole number is written with them.
        self.is_coarse = type(watts) is int and watts < _WHOLE_WATTS_DO_FROM
        self.caveat = _WHOLE_WATTS if self.is_coarse else None
        return self._to_reading(watts)
