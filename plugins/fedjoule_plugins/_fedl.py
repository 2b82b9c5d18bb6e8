"""Trade energy against time at a price that the user sets.

The resource allocation of Tran et al., "Federated Learning over Wireless Networks: Optimization
Model Design and Analysis", INFOCOM 2019. The local accuracy that it also chooses is here the
scenario's number of local steps.
"""

import math

from fedjoule import InputError, Plan, Policy, Scenario
from fedjoule._model import shortest_tdma_run_seconds
from fedjoule._units import parse_quantity
from fedjoule_plugins._cells import methods
from fedjoule_plugins._solvers.tdma import solve_min_delay, solve_priced


class Fedl(Policy):
    """Minimise energy plus a price on time, within the deadline; devices upload in turn.

    `time_price` is the power, such as "5 mW", whose joules a second saved is worth. By default it
    is the fleet's mean power above idle when flat out, so that a per cent of the shortest run
    weighs as much as a per cent of that run's energy.
    """

    access = "tdma"
    _times_each_cell = True

    def __init__(self, time_price: str | float | None = None) -> None:
        self.time_price_watts = None if time_price is None else _parse_price(time_price)

    def plan(self, scenario: Scenario) -> Plan:
        price_watts = self.time_price_watts
        if price_watts is None:
            flat_out = solve_min_delay(scenario) if scenario.is_one_cell else Plan.build(scenario)
            joules = flat_out.compute_joules + flat_out.upload_joules
            price_watts = max(joules / flat_out.duration_seconds, 0.0)
        if scenario.is_one_cell:
            return solve_priced(scenario, price_watts)
        return methods.solve(scenario, "tdma", own_price_watts=price_watts)

    def min_duration_seconds(self, scenario: Scenario) -> float:
        if scenario.is_one_cell:
            return shortest_tdma_run_seconds(scenario)
        return methods.shortest_run_seconds(scenario, "tdma")


def _parse_price(time_price: str | float) -> float:
    try:
        watts = parse_quantity(time_price, "power")
    except InputError as error:
        raise InputError(f"time_price: {error}") from error
    if not 0 <= watts < math.inf:
        raise InputError(
            f'time_price is {time_price!r}; give a power of zero or more, as in "5 mW"'
        )
    return watts
