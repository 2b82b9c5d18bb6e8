"""The options that name and change a scenario."""

from pathlib import Path
from typing import Annotated

import typer

import fedjoule
from fedjoule._notices import print_warning

ScenarioArgument = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A scenario file, as `fedjoule init` writes.")
]
DevicesOption = Annotated[
    Path | None, typer.Option(metavar="CSV", help="Take the devices from this file instead.")
]
DeadlineOption = Annotated[
    str | None,
    typer.Option(metavar="T", help='Another deadline: "200 s", or "1.5x" the shortest TDMA run.'),
]


def read_scenario(path: Path, devices: Path | None, deadline: str | None) -> fedjoule.Scenario:
    scenario = fedjoule.load_scenario(path, devices=devices)
    if deadline is None:
        return scenario
    try:
        return scenario.replace(deadline=deadline)
    except fedjoule.InputError as error:
        reason = str(error).removeprefix("Scenario.replace: ").removeprefix("deadline: ")
        raise fedjoule.InputError(f"--deadline: {reason}") from None


def warn_of_unused_selector(scenario: fedjoule.Scenario) -> None:
    if scenario.selector != "all":
        print_warning(f"this is for all devices in every round, and ignores {scenario.selector!r}")
