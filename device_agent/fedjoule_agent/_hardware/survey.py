"""All that can be learnt about a device without changing it."""

import os
import pwd
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_agent._config import AgentConfig
from fedjoule_agent._hardware.detection import Drivers, pick_drivers
from fedjoule_agent._hardware.device_lock import RECORD_NAME
from fedjoule_agent._hardware.knobs import (
    KNOB_DRIVERS,
    knob_class,
    knob_ranges,
    read_refusals,
    useful_knobs,
    why_not_sought,
)
from fedjoule_agent._hardware.profile import (
    Conditions,
    Profile,
    describe_hardware,
    load_profile,
    present_conditions,
)
from fedjoule_agent._hardware.uplink import Peer, Wire, find_wire, resolve
from fedjoule_agent._state import state_dir
from fedjoule_agent.drivers._battery import find_batteries
from fedjoule_agent.drivers._fixed import FixedGain
from fedjoule_agent.drivers._gpu import asks_for_gpu, has_gpu, is_jetson
from fedjoule_agent.drivers._ina2xx import BINDING_ADVICE
from fedjoule_proto.v1.common_pb2 import AppIdentity


@dataclass(frozen=True, kw_only=True)
class Survey:
    config: AgentConfig
    sysfs: Path
    drivers: Drivers
    batteries: list[Path]
    profile_path: Path
    profile: Profile | None
    # Why a profile that exists is not used.
    profile_problem: str | None
    trains_on_gpu: bool
    app_dir: Path | None
    # The machine as it was before any setting was changed.
    machine: str
    # Why each knob was refused when it was last set.
    refusals: dict[str, str]
    # While a run's own app is in use, in place of that in `app_dir`.
    sent_app: AppIdentity | None = None
    # From the profile of another app.
    board_idle_watts: float | None = None
    # The orchestrator's name as it was given, and its address once that is known.
    orchestrator_host: str | None
    peer: Peer | None

    @property
    def wire(self) -> Wire | None:
        """A device whose configuration names a radio, or gives a gain, does not count as wired."""
        radio = self.drivers.radio
        has_no_radio = isinstance(radio, FixedGain) and radio.read_gain() is None
        return find_wire(self.sysfs, self.peer) if has_no_radio else None

    @property
    def conditions(self) -> Conditions:
        """Those of a profile that is made now."""
        app_dir, sent = None if self.sent_app else self.app_dir, self.sent_app
        now = present_conditions(app_dir, self.machine, self.drivers.cpu, self.drivers.meter)
        return replace(now, app_name=sent.name, app_fingerprint=sent.fingerprint) if sent else now

    @property
    def has_knobs(self) -> bool:
        return bool(useful_knobs(self.drivers.knobs.values(), self.trains_on_gpu))

    @property
    def fixed_speed(self) -> bool:
        return self._cpu_sets_no_speed and not self.has_knobs

    @property
    def can_learn(self) -> bool:
        """Whether it may learn its table from its rounds."""
        meter = self.drivers.meter
        is_metered = meter.source == "measured" and not meter.is_coarse
        sees_training = meter.covers != ("cpu" if self.trains_on_gpu else "gpu")
        return self.config.explores and is_metered and sees_training and not self.fixed_speed

    @property
    def has_whole_profile(self) -> bool:
        return (
            self.profile is not None and self.profile.has_power and not self._what_profile_lacks()
        )

    def knob_problem(self, role: str) -> str | None:
        """Why a knob is left out of planning."""
        if (knob := self.drivers.knobs.get(role)) is None:
            return self.drivers.missing_knobs[role]
        if not knob.controllable:
            return knob.problem or "no reason given."
        refusal = self.refusals.get(role)
        return refusal and f"it was refused when it was last set: {refusal}"

    @property
    def _cpu_sets_no_speed(self) -> bool:
        if self.config.fixed_speed is not None:
            return self.config.fixed_speed
        return self.trains_on_gpu or not self.drivers.cpu.controllable

    @property
    def drives_hardware(self) -> bool:
        controls = (self.drivers.cpu, self.drivers.radio, *self.drivers.knobs.values())
        return any(control.controllable for control in controls)

    @property
    def restore_record(self) -> Path | None:
        """Present while an agent has settings changed, and after one was killed in that state."""
        path = state_dir(self.config, self.sysfs) / RECORD_NAME
        return path if os.path.lexists(path) else None

    def specs(self) -> dict[str, Any]:
        """What is known of the device. The configuration outranks the profile and the drivers."""
        specs: dict[str, Any] = {"fixed_speed": self._cpu_sets_no_speed}
        if ranges := knob_ranges(self.drivers.cpu, self.drivers.knobs.values()):
            specs["knobs"] = ranges
        if table := self._usable_hertz():
            specs |= {"frequencies_hertz": table, "max_frequency_hertz": table[-1]}
        if self.board_idle_watts is not None:
            specs["idle_power_watts"] = self.board_idle_watts
        if self.profile is not None:
            specs |= self.profile.specs()
        if "operating_points" in specs:
            specs.pop("max_frequency_hertz", None)
        specs |= self.config.specs
        if (top_watts := self.drivers.radio.max_power_watts) is not None:
            specs["max_power_watts"] = min(top_watts, specs.get("max_power_watts", top_watts))
        return specs

    def _usable_hertz(self) -> tuple[float, ...]:
        """Within today's limits, unless the profile has no point there to plan with."""
        cpu = self.drivers.cpu
        allowed = cpu.allowed_hertz()
        if self.profile and not any(p.frequency_hertz in allowed for p in self.profile.points):
            return cpu.frequencies_hertz
        return allowed

    def warnings(self) -> list[str]:
        """What stands between this device and a controlled, measured run, and what to do."""
        cpu, radio, meter = self.drivers.cpu, self.drivers.radio, self.drivers.meter
        found = []
        if not cpu.controllable:
            found.append(f"The CPU's frequency cannot be set: {cpu.problem or 'no reason given.'}")
        if self.trains_on_gpu and self.fixed_speed:
            found.append(
                "The app trains on the GPU, so this device is planned at a fixed speed. "
                'If it does not, set trains_on = "cpu" under [device].'
            )
        found += self._knob_warnings()
        if not (radio.controllable or self.wire):
            found.append(f"The transmit power cannot be set: {radio.problem or 'no reason given.'}")
        found += self.drivers.problems
        if meter.caveat:
            found.append(meter.caveat)
        if meter.source == "modelled":
            found.append(
                "There is no meter, so energy is modelled, not measured. Add an INA219 or INA226 "
                f"sensor, and {BINDING_ADVICE}. Or name a Shelly or Tasmota plug under [meter] in "
                "the configuration."
            )
        if self.profile_problem:
            found.append(self.profile_problem)
        elif lack := self._what_profile_lacks():
            found.append(f"The profile {self.profile_path} {lack}. Run `fedjoule-agent calibrate`.")
        if self.drives_hardware and os.geteuid() == 0 and not self._has_unprivileged_user():
            found.append(
                "The app will train as root. Set training_user to an unprivileged user in the "
                "agent's configuration."
            )
        return found

    def _knob_warnings(self) -> list[str]:
        """For the knobs that a machine of this kind should have, and that the user wants."""
        expected = ("power_limit",) if (self.sysfs / "module/nvidia").exists() else ()
        roles = KNOB_DRIVERS.keys() - {"power_limit"} if is_jetson(self.sysfs) else expected
        found = [
            f"{knob_class(role).title} cannot be set: {problem}"
            for role in KNOB_DRIVERS
            if role in roles or role in self.drivers.knobs
            if (problem := self.knob_problem(role))
            if not why_not_sought(role, self.config, self.sysfs)
        ]
        if self.drivers.meter.covers == "gpu":
            found.append(
                "The meter covers the GPU alone. Run the agent as root to add the CPU's own "
                'counters. If the app does not use the GPU, set trains_on = "cpu" under [device].'
            )
        return found

    def _what_profile_lacks(self) -> str | None:
        """It is still true, but was made before the device could do all that it can now."""
        if self.profile is None or self.profile.learnt:
            return None
        if self.has_knobs and len(self.profile.points) == 1:
            return "has one setting, so no plan can slow this device"
        has_choice = not self.fixed_speed and len(self.drivers.cpu.frequencies_hertz) > 1
        if has_choice and len(self.profile.points) == 1:
            return "has one frequency, so no plan can slow this CPU"
        if self.profile.setting.meter is None and self.drivers.meter.source != "modelled":
            return "was made without a meter, so plans do not use this device's real power"
        return None

    def _has_unprivileged_user(self) -> bool:
        user = self.config.training_user
        return user is not None and pwd.getpwnam(user).pw_uid != 0


def check_training_user(user: str | None) -> None:
    """Raises `InputError` unless this process can start Python as that user."""
    if user is None or (account := pwd.getpwnam(user)).pw_uid == os.geteuid():
        return
    if os.geteuid() != 0:
        raise InputError(
            f"Only root can train as {user}. Run the agent as root, or remove training_user."
        )
    command = [sys.executable, "-P", "-c", "import fedjoule_agent"]
    groups = os.getgrouplist(user, account.pw_gid)
    try:
        subprocess.run(
            command,
            user=account.pw_uid,
            group=account.pw_gid,
            extra_groups=groups,
            capture_output=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError):
        raise InputError(
            f"The training user {user} cannot run fedjoule with {os.path.realpath(sys.executable)}."
            " Install both where that user can read them, such as under /opt."
        ) from None


def own_profile_path(config: AgentConfig, sysfs: Path) -> Path:
    return config.profile or state_dir(config, sysfs) / "profile.json"


def decide_on_gpu(
    config: AgentConfig, sysfs: Path, profile: Profile | None, app_dir: Path | None
) -> bool:
    """Whether the app trains on the GPU."""
    if config.trains_on_gpu is not None:
        return config.trains_on_gpu
    if profile is not None:
        return profile.trains_on_gpu
    return app_dir is not None and has_gpu(sysfs) and asks_for_gpu(app_dir)


def survey_device(
    config: AgentConfig,
    sysfs: Path,
    app_dir: Path | None,
    uses_profile: bool = True,
    orchestrator_host: str | None = None,
) -> Survey:
    peer = resolve(orchestrator_host) if orchestrator_host else None
    drivers = pick_drivers(config, sysfs, peer)
    path = own_profile_path(config, sysfs)
    profile = problem = None
    machine = describe_hardware(sysfs)
    if uses_profile and (config.profile or os.path.lexists(path)):
        now = present_conditions(app_dir, machine, drivers.cpu, drivers.meter)
        try:
            profile = load_profile(path, now, drivers.knobs.values())
        except InputError as error:
            problem = str(error)
    return Survey(
        config=config,
        sysfs=sysfs,
        drivers=drivers,
        batteries=find_batteries(sysfs),
        profile_path=path,
        profile=profile,
        profile_problem=problem,
        trains_on_gpu=decide_on_gpu(config, sysfs, profile, app_dir),
        app_dir=app_dir,
        machine=machine,
        refusals=read_refusals(state_dir(config, sysfs)),
        orchestrator_host=orchestrator_host,
        peer=peer,
    )
