"""Cellular signal, through ModemManager's `mmcli`."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import DriverError, Radio
from fedjoule_agent.drivers._decibels import downlink_gain, parse_power_watts

_log = logging.getLogger(__name__)

_POLL_SECONDS = 5


class ModemManager(Radio):
    """An LTE or 5G modem. Its gain is RSRP over the cell's power in one subcarrier."""

    problem: str | None = "a cellular network sets its devices' transmit power itself."

    def __init__(
        self, sysfs: Path, modem: int = 0, reference_signal_power: str | float = "15 dBm"
    ) -> None:
        self._modem = str(modem)
        self._reference_watts = parse_power_watts(reference_signal_power, "reference_signal_power")
        signal = self._read_signal()
        self._found_poll_seconds = 0
        with suppress(KeyError, TypeError, ValueError):
            self._found_poll_seconds = int(signal["refresh"]["rate"])

    def read_gain(self) -> float | None:
        try:
            signal = self._read_signal()
        except DriverError:
            return None
        for technology in ("5g", "lte"):
            # An unknown value is "--", and a leg that is idle may give -32768.
            with suppress(KeyError, TypeError, ValueError):
                rsrp_dbm = float(str(signal[technology]["rsrp"]).replace(",", "."))
                if gain := downlink_gain(rsrp_dbm, self._reference_watts):
                    return gain
        return None

    def set_power(self, watts: float) -> float:
        raise DriverError(self.problem)

    def restore(self) -> None:
        pass

    @contextmanager
    def watching(self) -> Iterator[None]:
        """The modem is not polled until someone asks. If someone has, leave it at their rate."""
        started = self._found_poll_seconds == 0 and self._poll_every(_POLL_SECONDS)
        try:
            yield
        finally:
            if started:
                self._poll_every(0)

    def _poll_every(self, seconds: int) -> bool:
        try:
            _system.run_program("mmcli", "-m", self._modem, f"--signal-setup={seconds}")
        except DriverError as error:
            _log.warning("The modem's signal polling could not be set: %s", error)
            return False
        return True

    def _read_signal(self) -> Any:
        answer = _system.run_program("mmcli", "-m", self._modem, "--signal-get", "--output-json")
        try:
            return json.loads(answer)["modem"]["signal"]
        except (KeyError, TypeError, ValueError):
            raise DriverError(f"mmcli gave no signal report, but {answer[:80]!r}.") from None
