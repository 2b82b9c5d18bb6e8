"""This machine's own hardware: locked, recorded before each change, and followed as it changes."""

import atexit
import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedjoule_agent._config import load_config
from fedjoule_agent._hardware.app_profiles import forget_old_profiles, survey_for_app
from fedjoule_agent._hardware.detection import redetect_radio
from fedjoule_agent._hardware.device_lock import DeviceLock
from fedjoule_agent._hardware.hardware import Attachment, Hardware, SentFolder
from fedjoule_agent._hardware.knobs import save_refusals
from fedjoule_agent._hardware.profile import Profile
from fedjoule_agent._hardware.survey import Survey, check_training_user, survey_device
from fedjoule_agent._hardware.uplink import resolve
from fedjoule_agent._state import find_sysfs, state_dir
from fedjoule_agent.drivers._base import Control
from fedjoule_agent.drivers._battery import charge_fraction
from fedjoule_agent.drivers._model import ModelMeter
from fedjoule_agent.drivers._power_mode import read_power_mode
from fedjoule_proto.v1.common_pb2 import AppIdentity

_log = logging.getLogger(__name__)


class RealHardware(Hardware):
    """This machine's own, locked against other agents until it is closed."""

    def __init__(self, survey: Survey, lock: DeviceLock | None) -> None:
        drivers = survey.drivers
        super().__init__(drivers.cpu, drivers.radio, drivers.meter, drivers.knobs)
        self.survey = survey
        self._lock = lock
        self._held = ExitStack()
        if lock is not None:
            self._held.callback(lock.release)
        self._watching = self._held.enter_context(ExitStack())
        self._watching.enter_context(self.radio.watching())
        self._power_mode, self._wire = read_power_mode(survey.sysfs), survey.wire
        self._first_power_mode = self._power_mode
        self.floor.stated_watts = survey.config.specs.get("min_power_watts", 0.0)
        if isinstance(self.meter, ModelMeter):
            self.meter.idle_watts = survey.specs().get("idle_power_watts", 0.0)
        # The survey's warnings have said so.
        self._warned |= {role for role, each in self.controls.items() if not each.controllable}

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

    def specs_for_app(self, app: AppIdentity) -> dict[str, Any]:
        return self._survey_for(SentFolder(app)).specs()

    def follow_app(self, sent: SentFolder | None) -> None:
        self.survey = self._survey_for(sent)
        self.revision += 1
        forget_old_profiles(self.survey)

    def adopt(self, profile: Profile) -> None:
        """Report this table from now on."""
        self.survey = replace(
            self.survey, profile=profile, profile_problem=None, trains_on_gpu=profile.trains_on_gpu
        )
        self.revision += 1

    def battery_fraction(self) -> float | None:
        return charge_fraction(self.survey.batteries)

    def attachment(self) -> Attachment:
        if wire := self._wire:
            return Attachment(wired=True, wire_speed_bps=wire.speed_bps)
        return super().attachment()

    def tend(self) -> None:
        with self._turn:
            if self._is_closed:
                return
            super().tend()
            if self._lock is not None:
                self._lock.pay_debts()
            if not self._changed | self._unrestored:
                self._follow_uplink()
                self.try_radio()
                self._follow_power_mode()
            self._wire = self.survey.wire

    def try_radio(self) -> None:
        """Find out whether the card obeys, by a small change that is undone at once."""
        watts = self.radio.trial_watts
        if watts is None or not self.radio.controllable:
            return
        self.read_gain()
        if self.floor.allows_trial(self.radio, watts):
            self.radio.trial_watts = None
            self.change("radio", lambda: self.radio.set_power(watts))
            self.restore("radio")

    def close(self) -> None:
        with self._held, self._turn:
            if self._lock is not None and not self._is_closed:
                self._lock.pay_debts()
            super().close()
        atexit.unregister(self.close)

    def _survey_for(self, sent: SentFolder | None) -> Survey:
        survey = survey_for_app(self.survey, sent)
        if self._power_mode != self._first_power_mode:
            return replace(survey, profile=None, board_idle_watts=None)
        return survey

    def _follow_uplink(self) -> None:
        survey = self.survey
        if survey.peer is None and survey.orchestrator_host:
            survey = self.survey = replace(survey, peer=resolve(survey.orchestrator_host))
        is_named = "radio" in survey.config.drivers
        if is_named or not redetect_radio(survey.drivers, survey.sysfs, survey.peer):
            return
        self._watching.close()
        self.radio = survey.drivers.radio
        self._watching.enter_context(self.radio.watching())
        self._warned -= {"radio", "gain"}
        _log.info("The uplink has moved. Its driver is now %s.", survey.drivers.choices["radio"][0])

    def _follow_power_mode(self) -> None:
        if (mode := read_power_mode(self.survey.sysfs)) != self._power_mode and mode is not None:
            # Its knobs have the old mode's limits, so nothing that it might learn would hold.
            config = replace(self.survey.config, explores=False)
            self._power_mode, self.survey = mode, replace(self.survey, profile=None, config=config)
            _log.warning(
                "The power mode is now %s, so no profile is used. "
                "Run `fedjoule-agent calibrate`, and restart the agent.",
                mode.name,
            )

    def _before_change(self, role: str, control: Control) -> None:
        if self._lock is None and control.controllable:
            # It has turned up since the start.
            survey = self.survey
            self._lock = DeviceLock(survey.sysfs, state_dir(survey.config, survey.sysfs))
            self._held.callback(self._lock.release)
        if self._lock is not None:
            # Cores that are back must be restored before their settings are taken for the user's.
            self._lock.pay_debts()
            self._lock.require_restored(role)
        super()._before_change(role, control)

    def _note_refusal(self, role: str, why: str | None) -> None:
        refusals = self.survey.refusals
        if refusals.get(role) != why:
            refusals.update({role: why}) if why else refusals.pop(role)
            save_refusals(state_dir(self.survey.config, self.survey.sysfs), refusals)

    def _write_down(self, role: str, control: Control) -> None:
        if self._lock is not None:
            self._lock.write_down(role, self.survey.drivers.choices[role], control.remember())

    def _after_restore(self, role: str, still_owed: Any) -> None:
        if self._lock is None:
            return
        if still_owed is None:
            self._lock.strike_out(role)
        else:
            self._lock.defer(role, self.survey.drivers.choices[role], still_owed)


def open_hardware(
    config_path: Path | None,
    app_dir: Path | None,
    sysfs_root: Path | None = None,
    *,
    uses_profile: bool = True,
    orchestrator_host: str | None = None,
) -> RealHardware:
    """Pick the drivers, lock the device, and undo what a killed agent left."""
    config, sysfs = load_config(config_path), find_sysfs(sysfs_root)
    survey = survey_device(config, sysfs, app_dir, uses_profile, orchestrator_host)
    lock = None
    # Agents that set nothing and measure nothing cannot get in each other's way.
    is_measured = survey.drivers.meter.source != "modelled"
    if survey.drives_hardware or is_measured or survey.restore_record is not None:
        lock = DeviceLock(sysfs, state_dir(config, sysfs))
    try:
        if lock is not None and lock.recover():
            # The drivers have taken the killed agent's settings for the device's own.
            survey = survey_device(config, sysfs, app_dir, uses_profile, orchestrator_host)
        check_training_user(config.training_user)
        hardware = RealHardware(survey, lock)
    except BaseException:
        if lock is not None:
            lock.release()
        raise
    atexit.register(hardware.close)
    for warning in survey.warnings():
        _log.warning("%s", warning)
    return hardware
