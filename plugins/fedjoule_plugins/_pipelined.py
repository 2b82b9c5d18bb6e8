"""TDMA in which each device trains until its own slot, and not only until the first one."""

from fedjoule import Plan, Policy, Scenario
from fedjoule_plugins._cells import pipelines


class PipelinedTdma(Policy):
    """Devices upload in a searched order, and each trains until its own turn."""

    access = "tdma"
    _times_each_cell = True

    def plan(self, scenario: Scenario) -> Plan:
        return pipelines.solve(scenario)

    def min_duration_seconds(self, scenario: Scenario) -> float:
        return pipelines.shortest_run_seconds(scenario)
