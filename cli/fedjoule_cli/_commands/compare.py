"""`fedjoule compare`."""

from pathlib import Path
from typing import Annotated

import typer

import fedjoule
from fedjoule._console import stderr
from fedjoule_cli._options.scenario import (
    DeadlineOption,
    DevicesOption,
    ScenarioArgument,
    read_scenario,
    warn_of_unused_selector,
)
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside, print_json


def command(
    scenario: ScenarioArgument,
    devices: DevicesOption = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="P", help="A name or file.py:Class; repeat it. The default is every policy."
        ),
    ] = None,
    deadline: DeadlineOption = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw energy against deadline: .png, .pdf or .svg."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Plan one scenario with every policy, side by side.

    Energies are modelled. A policy that cannot meet the deadline, or that fails, is a row that
    says why. Exits with 3 if no policy meets the deadline.

    \b
    Examples:
      fedjoule compare scenario.toml
      fedjoule compare scenario.toml --deadline 2x --plot energy.png
      fedjoule compare scenario.toml --policy joint-tdma --policy my_policy.py:MyPolicy --json
    """
    from fedjoule_cli._plots import require_drawable
    from fedjoule_cli._views.comparison import (
        comparison_advice,
        draw_comparison,
        print_comparison,
        require_a_plan,
        with_savings,
    )

    if plot:
        require_drawable(plot)
    job = read_scenario(scenario, devices, deadline)
    warn_of_unused_selector(job)
    policies = list(dict.fromkeys(policy)) if policy else None
    with plugin_output_aside():
        with stderr.status("Planning"):
            records = with_savings(job, fedjoule.compare(job, policies))
        if plot:
            draw_comparison(plot, job, policies, records)
    if not as_json:
        print_comparison(job, records)
    require_a_plan(records)
    if as_json:
        print_json(
            {
                "version": 1,
                "objective": job.objective,
                "policies": records,
                "advice": comparison_advice(job, records),
            }
        )
