"""The options that name and change a scenario."""

from pathlib import Path
from typing import Annotated

import typer

import fedjoule
from fedjoule._model import with_option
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
TargetOption = Annotated[
    str | None,
    typer.Option(metavar="ACCURACY", help="End the run when the model reaches this, such as 89%."),
]


def read_scenario(
    path: Path, devices: Path | None, deadline: str | None, target: str | None = None
) -> fedjoule.Scenario:
    scenario = with_option(
        fedjoule.load_scenario(path, devices), "deadline", deadline, "--deadline"
    )
    return with_option(scenario, "target_accuracy", target, "--target")


def warn_of_unused_selector(scenario: fedjoule.Scenario) -> None:
    if scenario.selector != "all":
        print_warning(f"this is for all devices in every round, and ignores {scenario.selector!r}")
