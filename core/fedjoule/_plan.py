"""A plan: the decisions for one round, and what they cost over the whole run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedjoule._cpu_model import power_at
from fedjoule._radio_model import sending_watts
from fedjoule._scenario import Scenario
from fedjoule._types import Access, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Each device's settings for a round, in the order of `scenario.devices`.

    A plan holds decisions only. Its energy is worked out here, so a policy cannot misstate it.
    Times count from the start of the round, and totals are for the whole run.
    """

    scenario: Scenario
    access: Access
    # Shape (devices, 2): training runs at the first frequency, then at the second.
    frequency_hertz: Floats
    compute_seconds: Floats
    power_watts: Floats
    bandwidth_hertz: Floats
    upload_start_seconds: Floats
    upload_seconds: Floats
    # False leaves that control to the operating system; the columns are then a forecast.
    sets_cpu: bool = True
    sets_radio: bool = True
    # No plan of this kind can have a lower objective.
    lower_bound_joules: float | None = None
    # The joules that one more second of deadline would save.
    time_price_watts: float | None = None
    # These two are filled in by `fedjoule.plan`.
    policy: str = ""
    min_duration_seconds: float | None = None

    @cached_property
    def rate_bps(self) -> Floats:
        return self.scenario.devices.update_bits / self.upload_seconds

    @cached_property
    def round_seconds(self) -> float:
        """When the last upload of a round ends."""
        return float((self.upload_start_seconds + self.upload_seconds).max())

    @property
    def duration_seconds(self) -> float:
        return self.scenario.rounds * self.round_seconds

    @cached_property
    def round_compute_joules(self) -> Floats:
        """Each device's energy above idle for one round's training."""
        devices = self.scenario.devices
        joules = np.zeros(len(devices))
        for frequency, seconds in zip(self.frequency_hertz.T, self.compute_seconds.T, strict=True):
            if seconds.any():
                joules += np.where(seconds > 0, power_at(devices, frequency) * seconds, 0.0)
        return joules

    @cached_property
    def round_upload_joules(self) -> Floats:
        """Each device's energy above idle for one upload."""
        return sending_watts(self.scenario.devices, self.power_watts) * self.upload_seconds

    @property
    def compute_joules(self) -> float:
        return self.scenario.rounds * float(self.round_compute_joules.sum())

    @property
    def upload_joules(self) -> float:
        return self.scenario.rounds * float(self.round_upload_joules.sum())

    @property
    def idle_joules(self) -> float:
        """The fleet's idle power, from the start of the run to its end."""
        return self.duration_seconds * float(self.scenario.devices.idle_power_watts.sum())

    @property
    def energy_joules(self) -> float:
        return self.compute_joules + self.upload_joules + self.idle_joules

    @property
    def objective_joules(self) -> float:
        """What the scenario asks to minimise."""
        if self.scenario.objective == "total":
            return self.energy_joules
        return self.compute_joules + self.upload_joules
