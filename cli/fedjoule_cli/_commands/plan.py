"""`fedjoule plan`."""

from pathlib import Path
from typing import Annotated

import typer

import fedjoule
from fedjoule_cli._options.ledger import CarbonOption, CurrencyOption, PriceOption, tariff_of
from fedjoule_cli._options.scenario import (
    DeadlineOption,
    DevicesOption,
    ScenarioArgument,
    read_scenario,
    warn_of_unused_selector,
)
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside
from fedjoule_cli._views.plan import print_plan, print_plan_json


def command(
    scenario: ScenarioArgument,
    devices: DevicesOption = None,
    policy: Annotated[
        str, typer.Option(metavar="P", help="A name from `fedjoule policies`, or file.py:Class.")
    ] = "joint-tdma",
    deadline: DeadlineOption = None,
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="fast|conic|ellipsoid", help="For the policies that have a choice of solver."
        ),
    ] = None,
    timeline: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw one round: .png, .pdf or .svg.")
    ] = None,
    price: PriceOption = None,
    currency: CurrencyOption = None,
    carbon: CarbonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Plan a scenario: each device's frequency, power and upload slot.

    The plan is verified, and its energy is modelled. Exits with 3 if the deadline cannot be met.

    \b
    Examples:
      fedjoule plan scenario.toml
      fedjoule plan scenario.toml --policy joint-noma --deadline 1.5x --timeline round.png
      fedjoule plan scenario.toml --price 0.30 --currency EUR --carbon 380
      fedjoule plan scenario.toml --devices fleet.csv --json
      fedjoule plan scenario.toml --policy my_policy.py:MyPolicy
    """
    # A tariff loads the ledger's code, which a plain plan can spare.
    has_tariff = (price, currency, carbon) != (None, None, None)
    tariff = tariff_of(price, currency, carbon) if has_tariff else None
    if timeline:
        from fedjoule_cli._plots import require_drawable

        require_drawable(timeline)
    job = read_scenario(scenario, devices, deadline)
    warn_of_unused_selector(job)
    with plugin_output_aside():
        plan = fedjoule.plan(job, policy, solver=solver)
    if timeline:
        from fedjoule_cli._plots.timeline import draw_timeline

        draw_timeline(timeline, plan)
    if as_json:
        print_plan_json(plan, tariff)
    else:
        print_plan(plan, tariff)
