"""The least energy where each device has a band of its own.

After Yang et al., "Energy Efficient Federated Learning Over Wireless Communication Networks",
arXiv 1911.02417.
"""

from fedjoule import Plan, Policy, Scenario
from fedjoule_plugins._cells import methods
from fedjoule_plugins._solvers import fdma


class JointFdma(Policy):
    """Optimise frequencies, powers and bands together; each device uploads when it is ready."""

    access = "fdma"
    _times_each_cell = True

    def plan(self, scenario: Scenario) -> Plan:
        return fdma.solve(scenario) if scenario.is_one_cell else methods.solve(scenario, "fdma")

    def min_duration_seconds(self, scenario: Scenario) -> float:
        if scenario.is_one_cell:
            return fdma.shortest_run_seconds(scenario)
        return methods.shortest_run_seconds(scenario, "fdma")
