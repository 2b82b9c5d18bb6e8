"""A device's CPU, radio and meter, as the agent uses them."""

import atexit
import logging
import math
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedjoule import Device
from fedjoule._extensions import describe_failure
from fedjoule_agent._config import load_config
from fedjoule_agent._hardware.device_lock import DeviceLock
from fedjoule_agent._hardware.survey import Survey, check_training_user, survey_device
from fedjoule_agent._state import find_sysfs, state_dir
from fedjoule_agent.drivers import Cpu, DriverError, Meter, Radio
from fedjoule_agent.drivers._base import Control, LimitError
from fedjoule_agent.drivers._battery import charge_fraction
from fedjoule_agent.drivers._fixed import FixedGain
from fedjoule_agent.drivers._model import ModelMeter

_log = logging.getLogger(__name__)

# A solver may land this far past a limit.
_LIMIT_TOLERANCE = 1e-6
_SETTINGS = {"cpu": "The CPU's frequency", "radio": "The transmit power"}


@dataclass(eq=False)
class Hardware:
    """Three drivers, held to their limits. One that fails is left alone, and the rest go on."""

    cpu: Cpu
    radio: Radio
    meter: Meter

    def __post_init__(self) -> None:
        self._turn = threading.RLock()
        self._warned: set[str] = set()
        self._is_closed = False

    @property
    def idle_watts(self) -> float | None:
        """What the meter reads when the device is idle, where that is known."""
        return None

    @property
    def training_user(self) -> str | None:
        return None

    def reported_specs(self) -> dict[str, Any]:
        """The fields of `Device` that this device knows, `frequencies_hertz` and `fixed_speed`."""
        return {
            "frequencies_hertz": self.cpu.frequencies_hertz,
            "fixed_speed": not self.cpu.controllable,
        }

    def battery_fraction(self) -> float | None:
        return None

    def read_gain(self) -> float | None:
        """None, and one warning, if the radio should give a reading and does not."""
        try:
            return checked_gain(self.radio)
        except DriverError as error:
            if "gain" not in self._warned:
                self._warned.add("gain")
                _log.warning("The radio's gain is missing: %s", error)
            return None

    def set_frequency(self, hertz: float) -> float | None:
        """What was really set, or None if the clock cannot be controlled. Raises `LimitError`."""
        self.check_frequency(hertz)
        return self._apply("cpu", self.cpu, lambda: self.cpu.set_frequency(hertz))

    def check_frequency(self, hertz: float) -> None:
        table = self.cpu.frequencies_hertz if self.cpu.controllable else ()
        low, high = (table[0], table[-1]) if table else (math.ulp(0), math.inf)
        if not _is_within(hertz, low, high):
            limits = f", {low / 1e6:g} to {high / 1e6:g} MHz" if table else ""
            raise LimitError(f"{hertz / 1e6:g} MHz is outside this CPU's range{limits}.")

    def set_power(self, watts: float) -> float | None:
        """What was really set, or None if the power cannot be controlled. Raises `LimitError`."""
        self.check_power(watts)
        return self._apply("radio", self.radio, lambda: self.radio.set_power(watts))

    def check_power(self, watts: float) -> None:
        high = self.radio.max_power_watts if self.radio.controllable else None
        if not _is_within(watts, 0, high or math.inf):
            limits = f", up to {high:g} W" if high else ""
            raise LimitError(f"{watts:g} W is outside this radio's range{limits}.")

    def note_activity(
        self, device: Device | None, frequency_hertz: float | None, power_watts: float | None
    ) -> None:
        """Tell a modelled meter what the device does from now on. None and None is idle."""
        if isinstance(self.meter, ModelMeter):
            self.meter.note_activity(device, frequency_hertz, power_watts)

    def restore(self) -> None:
        """Hand everything back as it was found. A failure is logged, and the rest still happens."""
        with self._turn:
            self._restore("cpu", self.cpu)
            self._restore("radio", self.radio)

    def close(self) -> None:
        """Restore, and change nothing more."""
        with self._turn:
            if not self._is_closed:
                self._is_closed = True
                self.restore()

    def _before_change(self, role: str, control: Control) -> None:
        pass

    def _after_restore(self, role: str) -> None:
        pass

    def _apply(self, role: str, control: Control, change: Callable[[], float]) -> float | None:
        with self._turn:
            if self._is_closed:
                return None
            if not control.controllable:
                self._warn_once(role, control.problem or "no reason given.")
                return None
            try:
                self._before_change(role, control)
                return change()
            except LimitError:
                raise
            except (DriverError, OSError) as error:
                self._warn_once(role, str(error))
                # Half a change could leave the clock pinned at its lowest.
                self._restore(role, control)
                return None

    def _restore(self, role: str, control: Control) -> None:
        try:
            control.restore()
            self._after_restore(role)
        except Exception as error:
            if (key := f"restore {role}") not in self._warned:
                self._warned.add(key)
                _log.error("%s could not be restored: %s", _SETTINGS[role], error)

    def _warn_once(self, role: str, cause: str) -> None:
        if role not in self._warned:
            self._warned.add(role)
            _log.warning("%s cannot be set: %s", _SETTINGS[role], cause)


class RealHardware(Hardware):
    """This machine's own, locked against other agents until it is closed."""

    def __init__(self, survey: Survey, custody: DeviceLock | None) -> None:
        drivers = survey.drivers
        super().__init__(drivers.cpu, drivers.radio, drivers.meter)
        self.survey = survey
        self._custody = custody
        self._held = ExitStack()
        if custody is not None:
            self._held.callback(custody.release)
        self._held.enter_context(self.radio.watching())
        if isinstance(self.meter, ModelMeter):
            self.meter.idle_watts = survey.specs().get("idle_power_watts", 0.0)
        # The survey's warnings have said so.
        self._warned |= {role for role in _SETTINGS if not getattr(self, role).controllable}

    @property
    def idle_watts(self) -> float | None:
        # A model's idle power is that of the device as it was planned for.
        is_model = isinstance(self.meter, ModelMeter)
        return None if is_model else self.survey.specs().get("idle_power_watts")

    @property
    def training_user(self) -> str | None:
        return self.survey.config.training_user

    def reported_specs(self) -> dict[str, Any]:
        return self.survey.specs()

    def battery_fraction(self) -> float | None:
        return charge_fraction(self.survey.batteries)

    def close(self) -> None:
        with self._held:
            super().close()
        atexit.unregister(self.close)

    def _before_change(self, role: str, control: Control) -> None:
        if self._custody is not None:
            self._custody.write_down(role, self.survey.drivers.choices[role], control.remember())

    def _after_restore(self, role: str) -> None:
        if self._custody is not None:
            self._custody.strike_out(role)


def open_hardware(
    config_path: Path | None,
    app_dir: Path | None,
    sysfs_root: Path | None = None,
    *,
    uses_profile: bool = True,
) -> RealHardware:
    """Pick the drivers, lock the device, and undo what a killed agent left."""
    config, sysfs = load_config(config_path), find_sysfs(sysfs_root)
    survey = survey_device(config, sysfs, app_dir, uses_profile)
    custody = None
    # Agents that set nothing and measure nothing cannot get in each other's way.
    is_measured = survey.drivers.meter.source != "modelled"
    if survey.drives_hardware or is_measured or survey.restore_record is not None:
        custody = DeviceLock(sysfs, state_dir(config, sysfs))
    try:
        if custody is not None and custody.recover():
            # The drivers have taken the killed agent's settings for the device's own.
            survey = survey_device(config, sysfs, app_dir, uses_profile)
        check_training_user(config.training_user)
        hardware = RealHardware(survey, custody)
    except BaseException:
        if custody is not None:
            custody.release()
        raise
    atexit.register(hardware.close)
    for warning in survey.warnings():
        _log.warning("%s", warning)
    return hardware


def checked_gain(radio: Radio) -> float | None:
    """None for a link that is left at the scenario's gain. Raises `DriverError`."""
    try:
        gain = radio.read_gain()
        is_ratio = gain is None or 0 < gain < math.inf
    except DriverError:
        raise
    # Whatever a third party's driver raises, training goes on.
    except Exception as error:
        raise DriverError(f"its driver raised {describe_failure(error)}") from error
    if not is_ratio:
        raise DriverError(f"its driver gave {gain}, not a plain power ratio.")
    if gain is None and not isinstance(radio, FixedGain):
        raise DriverError("it gives no signal reading now.")
    return gain


def _is_within(value: float, low: float, high: float) -> bool:
    return math.isfinite(value) and (
        low * (1 - _LIMIT_TOLERANCE) <= value <= high * (1 + _LIMIT_TOLERANCE)
    )
