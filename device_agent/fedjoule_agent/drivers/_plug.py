"""What smart plugs have in common: a JSON answer over HTTP, at an address that the user gave."""

import http.client
import json
import math
from contextlib import closing
from typing import Any
from urllib.parse import urlsplit

from fedjoule import InputError
from fedjoule_agent.drivers._base import DriverError, Meter, Reading

_TIMEOUT_SECONDS = 2
_LONGEST_ANSWER_BYTES = 65_536


class UnmeteredError(DriverError):
    """The plug answered, but had no power at the place where it was asked for."""


class Plug(Meter):
    """A plug's power is sampled, since its energy counter moves in steps of joules or more."""

    covers = "wall"
    resolution_seconds = 1.0

    def __init__(self, address: str) -> None:
        try:
            url = urlsplit(address if "//" in address else f"http://{address}")
            self._host, self._port = url.hostname or "", url.port or 80
            is_bare = url.scheme == "http" and url.path in ("", "/") and not url.query
            is_valid = is_bare and url.username is None and len(self._host.split()) == 1
        except ValueError:
            is_valid = False
        if not is_valid:
            # Not echoed, since it may hold a password.
            raise InputError('address must be HOST or HOST:PORT, such as "192.168.1.40".')
        self._name = f"the plug at {self._host}:{self._port}"

    def _fetch(self, path: str) -> Any:
        # http.client follows no redirect and uses no proxy, so only this address is contacted.
        try:
            connection = http.client.HTTPConnection(self._host, self._port, _TIMEOUT_SECONDS)
            with closing(connection):
                connection.request("GET", path)
                response = connection.getresponse()
                body = response.read(_LONGEST_ANSWER_BYTES)
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            raise DriverError(f"{self._name} did not answer: {error}.") from error
        if response.status == http.client.UNAUTHORIZED:
            raise DriverError(f"{self._name} asks for a login.")
        if response.status != http.client.OK:
            raise UnmeteredError(f"{self._name} answered {response.status}. Is it a {self.kind}?")
        try:
            return json.loads(body)
        except ValueError:
            raise DriverError(f"{self._name} did not answer in JSON.") from None

    def _pick_power(self, answer: Any, *keys: str) -> Any:
        try:
            for key in keys:
                answer = answer[key]
        except (KeyError, TypeError):
            raise UnmeteredError(f"{self._name} reports no power. Has it a meter?") from None
        return answer

    def _to_reading(self, watts: Any) -> Reading:
        if type(watts) not in (int, float) or not 0 < watts < math.inf:
            advice = self.caveat or "Does it feed this device?"
            raise DriverError(f"{self._name} reads {watts!r} W. {advice}")
        return Reading(watts=float(watts))
