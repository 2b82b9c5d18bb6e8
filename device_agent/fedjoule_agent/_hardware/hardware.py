"""A device's CPU, radio and meter, as the agent uses them."""

import logging
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from fedjoule import Device
from fedjoule._extensions import describe_failure
from fedjoule._model import NO_KNOBS, Knobs, Setting, knobs_of
from fedjoule_agent._hardware.knobs import all_settings, useful_knobs
from fedjoule_agent._hardware.power_floor import LinkLimits, PowerFloor
from fedjoule_agent.drivers import Cpu, DriverError, Meter, Radio
from fedjoule_agent.drivers._base import AwayError, Control, LimitError
from fedjoule_agent.drivers._fixed import FixedGain
from fedjoule_agent.drivers._knob import Knob
from fedjoule_agent.drivers._model import ModelMeter
from fedjoule_proto.v1.common_pb2 import AppIdentity

_log = logging.getLogger(__name__)

# A solver may land this far past a limit.
_LIMIT_TOLERANCE = 1e-6
# Clocks read back a little off the table.
_SAME_LOW, _SAME_HIGH = 0.99, 1.01

_Result = TypeVar("_Result")


class Attachment(NamedTuple):
    """How a device reaches the orchestrator. All is unset where it cannot tell."""

    access_point: str | None = None
    wired: bool = False
    wire_speed_bps: float | None = None


class SentFolder(NamedTuple):
    """An app that a run sends, and where it is unpacked, once it is."""

    app: AppIdentity
    folder: Path | None = None


@dataclass(eq=False)
class Hardware:
    """Drivers, held to their limits. One that fails is left alone, and the rest go on."""

    cpu: Cpu
    radio: Radio
    meter: Meter
    # Further controls, by role.
    knobs: dict[str, Knob] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.floor = PowerFloor()
        # Rises whenever what the device reports of its settings has changed.
        self.revision = 0
        # What each knob in use was last asked for, and what it was then at.
        self._turned: dict[str, tuple[float, float]] = {}
        # The roles of the controls that are in use, and of those that refused to be restored.
        self._changed: set[str] = set()
        self._unrestored: set[str] = set()
        self._turn = threading.RLock()
        self._warned: set[str] = set()
        self._is_closed = False

    @property
    def controls(self) -> dict[str, Control]:
        """By role, in the order of restoring: cores come back before their clock does."""
        return {**self.knobs, "cpu": self.cpu, "radio": self.radio}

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

    def specs_for_app(self, app: AppIdentity) -> dict[str, Any]:
        """What it would report if it followed this app."""
        return self.reported_specs()

    def follow_app(self, sent: SentFolder | None) -> None:
        """Use the profile of this app from now on, or with none that of the device's own."""

    def battery_fraction(self) -> float | None:
        return None

    def read_gain(self) -> float | None:
        """None, and one warning, if the radio should give a reading and does not."""
        try:
            self.floor.gain = checked_gain(self.radio)
        except DriverError as error:
            self.floor.gain = None
            if "gain" not in self._warned:
                self._warned.add("gain")
                _log.warning("The radio's gain is missing: %s", error)
        return self.floor.gain

    def link_limits(self) -> LinkLimits:
        """What a plan should allow for, at the gain that was last read."""
        return self.floor.limits(self.radio)

    def attachment(self) -> Attachment:
        """As of the gain that was last read."""
        name = self.radio.access_point
        return Attachment(name if isinstance(name, str) else None)

    def settings(self, trains_on_gpu: bool) -> list[Setting]:
        """All that there are to choose from, if the device has knobs besides the CPU's clock."""
        knobs = useful_knobs(self.knobs.values(), trains_on_gpu)
        return all_settings(self.cpu, knobs) if knobs else []

    def set_setting(self, setting: Setting) -> dict[str, float]:
        """What was really set, by the fields of `Setting`. Raises `LimitError`."""
        self.check_frequency(setting.frequency_hertz)
        with self._turn:
            actual = {
                knob.field: self._turn_knob(role, getattr(setting, knob.field))
                for role, knob in self.knobs.items()
            }
            actual["frequency_hertz"] = self.set_frequency(setting.frequency_hertz)
        return {name: value for name, value in actual.items() if value is not None}

    def holds(self, setting: Setting, actual: Mapping[str, float]) -> bool:
        """Whether what `set_setting` returned is what it was asked for."""
        wanted = knobs_of(setting)
        if self.cpu.controllable:
            wanted["frequency_hertz"] = setting.frequency_hertz
        # Such a knob may go up to the next value that it has.
        rounds_up = {knob.field for knob in self.knobs.values() if knob.is_continuous}
        return all(
            _SAME_LOW
            <= actual.get(name, 0) / value
            <= (math.inf if name in rounds_up else _SAME_HIGH)
            for name, value in wanted.items()
        )

    def restore_speed(self) -> None:
        """Hand back all that a setting sets."""
        self.restore(*self.knobs, "cpu")

    def set_frequency(self, hertz: float) -> float | None:
        """What was really set, or None if the clock cannot be controlled. Raises `LimitError`."""
        self.check_frequency(hertz)
        return self.change("cpu", lambda: self.cpu.set_frequency(hertz))

    def check_frequency(self, hertz: float) -> None:
        table = self.cpu.frequencies_hertz if self.cpu.controllable else ()
        low, high = (table[0], table[-1]) if table else (math.ulp(0), math.inf)
        if not _is_within(hertz, low, high):
            limits = f", {low / 1e6:g} to {high / 1e6:g} MHz" if table else ""
            raise LimitError(f"{hertz / 1e6:g} MHz is outside this CPU's range{limits}.")

    def set_power(self, watts: float) -> float | None:
        """What was really set, or None if the power cannot be controlled. Raises `LimitError`.

        It is never below the floor, whatever the plan says. `end_slot` takes it back up.
        """
        self.check_power(watts)
        if self.floor.gain is None:
            self.read_gain()
        floor_watts = self.floor.watts(self.radio)
        if floor_watts == math.inf and self.radio.controllable:
            return None
        actual_watts = self.change("radio", lambda: self.radio.set_power(max(watts, floor_watts)))
        self.floor.note_used(self.radio, actual_watts)
        return actual_watts

    def begin_slots(self) -> None:
        """Keep the radio ready for grants, until `restore`."""
        with self._turn:
            if self._is_closed:
                return
            try:
                self._before_change("radio", self.radio)
                self.radio.begin_slots()
            except (DriverError, OSError) as error:
                self._warn_once("power saving", "The radio's power saving", str(error))

    def end_slot(self) -> None:
        """Heartbeats between slots go at the power that was found."""
        with self._turn:
            if "radio" in self._changed:
                try:
                    self.radio.end_slot()
                except (DriverError, OSError):
                    self.restore("radio")

    def note_lost_lease(self) -> None:
        """If the power had been turned down, that may be why. Call it before `restore`."""
        self.floor.back_off(self.radio)

    def tend(self) -> None:
        """Catch up with hardware that has come, gone or refused. Call it every few seconds."""
        with self._turn:
            if self._unrestored:
                self.restore(*self._unrestored)

    def check_power(self, watts: float) -> None:
        high = self.radio.max_power_watts if self.radio.controllable else None
        if not _is_within(watts, 0, high or math.inf):
            limits = f", up to {high:g} W" if high else ""
            raise LimitError(f"{watts:g} W is outside this radio's range{limits}.")

    def note_activity(
        self,
        device: Device | None,
        frequency_hertz: float | None,
        power_watts: float | None,
        knobs: Knobs = NO_KNOBS,
    ) -> None:
        """Tell a modelled meter what the device does from now on. None and None is idle."""
        if isinstance(self.meter, ModelMeter):
            self.meter.note_activity(device, frequency_hertz, power_watts, knobs)

    def change(self, role: str, change: Callable[[], _Result]) -> _Result | None:
        """Change a control once its settings are saved. None, and one warning, if it cannot be."""
        with self._turn:
            control = self.controls[role]
            if self._is_closed:
                return None
            if not control.controllable:
                self._warn_once(role, control.title, control.problem or "no reason given.")
                return None
            try:
                self._before_change(role, control)
                result = change()
                # A change may have taught the driver more about what it found.
                self._write_down(role, control)
            except LimitError:
                raise
            except (DriverError, OSError) as error:
                self._warn_once(role, control.title, str(error))
                # Half a change could leave the clock pinned at its lowest.
                self.restore(role)
                return None
            return result

    def restore(self, *roles: str) -> None:
        """Hand these controls, or all, back as they were found. A failure is logged."""
        with self._turn:
            for role, control in self.controls.items():
                if role in roles or not roles:
                    self._restore(role, control)
            if not roles:
                self.floor.forget_use()

    def close(self) -> None:
        """Restore, and change nothing more."""
        with self._turn:
            if not self._is_closed:
                self._is_closed = True
                self.restore()

    def _turn_knob(self, role: str, value: float | None) -> float | None:
        knob = self.knobs[role]
        if value is None:
            if role in self._changed:
                self.restore(role)
            return None
        if role in self._changed and self._turned.get(role) == (value, value):
            return value

        def turn() -> float:
            try:
                return knob.set_value(value)
            except DriverError as error:
                knob.controllable, knob.problem = False, str(error)
                self.revision += 1
                raise
            finally:
                self._note_refusal(role, knob.problem)

        if (actual := self.change(role, turn)) is not None:
            self._turned[role] = value, actual
        return actual

    def _note_refusal(self, role: str, why: str | None) -> None:
        pass

    def _before_change(self, role: str, control: Control) -> None:
        self._write_down(role, control)
        self._changed.add(role)
        self._unrestored.discard(role)

    def _write_down(self, role: str, control: Control) -> None:
        pass

    def _after_restore(self, role: str, still_owed: Any) -> None:
        pass

    def _restore(self, role: str, control: Control) -> None:
        self._changed.discard(role)
        try:
            try:
                control.restore()
            except AwayError as away:
                _log.warning("%s will be restored in full later: %s", control.title, away)
                self._after_restore(role, away.remembered)
            else:
                self._after_restore(role, None)
            self._unrestored.discard(role)
        except Exception as error:
            self._unrestored.add(role)
            if (key := f"restore {role}") not in self._warned:
                self._warned.add(key)
                _log.error("%s could not be restored: %s", control.title, error)

    def _warn_once(self, key: str, title: str, cause: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            _log.warning("%s cannot be set: %s", title, cause)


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
        raise DriverError(radio.outage or "it gives no signal reading now.")
    return gain


def _is_within(value: float, low: float, high: float) -> bool:
    return math.isfinite(value) and (
        low * (1 - _LIMIT_TOLERANCE) <= value <= high * (1 + _LIMIT_TOLERANCE)
    )
