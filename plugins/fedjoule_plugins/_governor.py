"""What a fleet does without an energy plan: the baseline for savings on real devices."""

import numpy as np

from fedjoule import Plan, Policy, Scenario
from fedjoule._model import highest_frequency_hertz, speed_at


class Governor(Policy):
    """Leave the CPU and radio to the operating system; devices upload as they finish.

    The plan is a forecast: a busy CPU goes to its highest clock, and the radio to full power.
    """

    access = "tdma"
    plans_transfers = True

    def plan(self, scenario: Scenario) -> Plan:
        frequency_hertz = highest_frequency_hertz(scenario.devices)
        seconds = scenario.work_samples / speed_at(scenario.devices, frequency_hertz)
        ready_seconds = seconds
        if scenario.compression or scenario.links.plans_downloads:
            ready_seconds = Plan.build(
                scenario, frequency_hertz=frequency_hertz, compute_seconds=seconds
            ).ready_seconds
        return Plan.build(
            scenario,
            frequency_hertz=frequency_hertz,
            compute_seconds=seconds,
            order=np.argsort(ready_seconds, kind="stable"),
            pipelined=True,
            sets_cpu=False,
            sets_radio=False,
        )

    def min_duration_seconds(self, scenario: Scenario) -> float:
        return self.plan(scenario).duration_seconds
