"""The CPU clock, through Linux's cpufreq."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule._units import parse_quantity
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, AwayError, Cpu, DriverError
from fedjoule_agent.drivers._cpufreq_policy import STEP_KHZ, Policy, Settings, is_online
from fedjoule_agent.drivers._power_mode import read_power_mode
from fedjoule_agent.drivers._throttling import ThrottleWatch, has_thermal_cap


class Cpufreq(Cpu):
    """Every cluster at once. The fastest one's table is the device's, and the others follow it."""

    def __init__(
        self,
        sysfs: Path,
        min_frequency: str | float | None = None,
        max_frequency: str | float | None = None,
    ) -> None:
        self._sysfs, self._folder = sysfs, sysfs / "devices/system/cpu/cpufreq"
        if not _system.find(self._folder, "policy[0-9]*"):
            raise AbsentError(
                f"there is no cpufreq under {self._folder.parent}, as in most virtual machines. "
                "On real hardware, turn frequency scaling on in the firmware and the kernel."
            )
        self._mode = read_power_mode(sysfs)
        self._policies: dict[str, Policy] = {}
        policies = self._online()
        self._leader = policies[0]
        table = [1e3 * khz for khz in self._leader.table_khz]
        low = 0 if min_frequency is None else parse_quantity(min_frequency, "frequency")
        high = table[-1] if max_frequency is None else parse_quantity(max_frequency, "frequency")
        self.frequencies_hertz = tuple(f for f in table if low - 1 <= f <= high + 1)
        if not self.frequencies_hertz:
            raise InputError(
                "min_frequency and max_frequency leave no frequency. "
                f"This CPU runs from {table[0] / 1e6:g} to {table[-1] / 1e6:g} MHz."
            )
        locked = next(filter(None, (policy.unwritable_file() for policy in policies)), None)
        self.controllable = locked is None
        if locked is not None:
            self.problem = f"{locked} cannot be written. {_system.PERMISSION_ADVICE}"
        self._throttling = ThrottleWatch(sysfs)
        self._found: dict[str, Settings] = {}
        self._pinned: set[str] = set()
        self._requested_khz: int | None = None
        # Each policy's limits when last seen with no thermal cap over them.
        self._limits_khz: dict[str, tuple[int, int]] = {}
        self._note_limits(policies)

    def allowed_hertz(self) -> tuple[float, ...]:
        with suppress(DriverError):
            self._note_limits([self._leader])
        table = self.frequencies_hertz
        low, high = self._limits_khz.get(self._leader.folder.name, (0, table[-1]))
        below = tuple(hertz for hertz in table if hertz <= 1e3 * high) or table[:1]
        return tuple(hertz for hertz in below if hertz >= 1e3 * low) or below[-1:]

    def set_frequency(self, hertz: float) -> float:
        self.remember()
        self._requested_khz = khz = self._leader.snap_khz(hertz / 1e3)
        clocks_khz = []
        for policy in self._online():
            try:
                if policy.folder.name in self._found:
                    clocks_khz.append(self._request(policy, policy.snap_khz(khz)))
            except DriverError:
                if is_online(policy.folder):
                    raise
        if not clocks_khz:
            raise DriverError("its cores have gone offline.")
        return 1e3 * clocks_khz[0]

    def is_throttled(self) -> bool | None:
        ceiling_khz = _system.optional_integer(self._leader.folder / "scaling_max_freq")
        if self._requested_khz and ceiling_khz and ceiling_khz < self._requested_khz - STEP_KHZ / 2:
            return True
        return self._throttling.is_throttled()

    def remember(self) -> Any:
        new = [policy for policy in self._online() if policy.folder.name not in self._found]
        self._note_limits(new)
        # Tunables that all share were reset when the first policies left their governor.
        known = {name: v for found in self._found.values() for name, v in found.tunables.items()}
        for policy in new:
            name = policy.folder.name
            found = policy.read_settings(None if policy.uses_setspeed else self._own_limits(name))
            tunables = {file: known.get(file, value) for file, value in found.tunables.items()}
            self._found[name] = found._replace(tunables=tunables)
        return {name: settings._asdict() for name, settings in self._found.items()}

    def recover(self, remembered: Mapping[str, Any]) -> None:
        self._found = {name: Settings(**settings) for name, settings in remembered.items()}
        self.restore()

    def restore(self) -> None:
        self._requested_khz = None
        if not self._found:
            return
        failures = []
        for policy in self._online():
            if (settings := self._found.get(name := policy.folder.name)) is not None:
                try:
                    policy.write_settings(settings)
                except DriverError as error:
                    failures += [error] if is_online(policy.folder) else []
                else:
                    del self._found[name]
                    self._pinned.discard(name)
        if failures:
            raise failures[0]
        # The kernel keeps an offline policy's settings for when its cores come back.
        away, self._found, self._pinned = self._found, {}, set()
        if away:
            raise AwayError(
                f"the cores of {', '.join(sorted(away))} are offline.",
                {name: settings._asdict() for name, settings in away.items()},
            )

    def _request(self, policy: Policy, khz: int) -> int:
        policy.take_governor()
        if policy.uses_setspeed:
            return policy.set_speed(khz)
        name = policy.folder.name
        low, high = self._own_limits(name)
        if name not in self._pinned:
            if low == high:
                # Pinned by the user, or under a cap below the user's minimum: nothing to gain.
                self._found[name] = self._found[name]._replace(min_khz=None, max_khz=None)
                return high
            self._pinned.add(name)
            self._found[name] = self._found[name]._replace(min_khz=low, max_khz=high)
            if not has_thermal_cap(self._sysfs):
                self._found[name] = self._found[name]._replace(max_khz=policy.own_max_khz(high))
        return policy.pin(khz, low, self._found[name].max_khz or high)

    def _own_limits(self, name: str) -> tuple[int, int]:
        if name not in self._limits_khz:
            raise DriverError(
                "a thermal cap hides the limits that would have to be put back. "
                "The clock is left alone until the CPU has cooled."
            )
        return self._limits_khz[name]

    def _note_limits(self, policies: list[Policy]) -> None:
        policies = [policy for policy in policies if policy.folder.name not in self._pinned]
        if policies and not has_thermal_cap(self._sysfs):
            self._limits_khz |= {p.folder.name: p.read_limits_khz() for p in policies}

    def _online(self) -> list[Policy]:
        """The policies that have cores now, the fastest first. Cores come and go."""
        folders = [f for f in _system.find(self._folder, "policy[0-9]*") if is_online(f)]
        if not folders:
            raise DriverError(f"no policy under {self._folder} can be read.")
        for folder in folders:
            if folder.name not in self._policies:
                cap_khz = self._mode.max_in(folder) if self._mode else None
                self._policies[folder.name] = Policy(folder, cap_khz)
        policies = [self._policies[folder.name] for folder in folders]
        return sorted(policies, key=lambda policy: -policy.table_khz[-1])
