"""fedjoule simulate"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Annotated, cast

from typer import Option

import fedjoule
from fedjoule._planning import advise
from fedjoule._units import seconds_of
from fedjoule_cli._options.run import TraceOption
from fedjoule_cli._options.scenario import (
    DeadlineOption,
    DevicesOption,
    ScenarioArgument,
    read_scenario,
)
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside
from fedjoule_cli._terminal.tables import with_progress
from fedjoule_cli._views.result import StrictOption, print_outcome


def command(
    scenario: ScenarioArgument,
    devices: DevicesOption = None,
    policy: Annotated[
        str, Option(metavar="P", help="A name from `fedjoule policies`, or file.py:Class.")
    ] = "joint-tdma",
    deadline: DeadlineOption = None,
    selector: Annotated[
        str | None, Option(help="In place of the file's: all, fedcs, oort, battery, energy-budget.")
    ] = None,
    trace: TraceOption = None,
    fading_db: Annotated[float, Option(help="The standard deviation of shadowing, in dB.")] = 0.0,
    correlation: Annotated[float, Option(help="Of the shadowing, from round to round.")] = 0.8,
    jitter: Annotated[float, Option(help="The relative standard deviation of the work.")] = 0.0,
    seed: Annotated[int, Option(help="For fading, jitter and selection.")] = 0,
    overhead: Annotated[
        str, Option(metavar="T", help='Aggregation and evaluation after each round: "0.5 s".')
    ] = "0 s",
    open_loop: Annotated[bool, Option("--open-loop", help="Keep the first plan.")] = False,
    progress_reports: Annotated[
        bool, Option(help="Whether the app calls fedjoule.progress as it trains.")
    ] = True,
    quorum: Annotated[float, Option(help="The share of its devices that a round needs.")] = 0.5,
    patience: Annotated[
        str | None, Option(metavar="T", help="How long past its plan a round waits for stragglers.")
    ] = None,
    dropout: Annotated[float, Option(help="The chance that a device is lost in a round.")] = 0.0,
    as_json: JsonOption = False,
    strict: StrictOption = False,
) -> None:
    """Run the controller on a virtual clock, with no training.

    Energy is modelled. Exits with 3 if the devices' specs alone rule the deadline out.

    \b
    Examples:
      fedjoule simulate scenario.toml --fading-db 3 --jitter 0.1 --seed 7
      fedjoule simulate scenario.toml --trace trace.csv --open-loop --json
      fedjoule simulate scenario.toml --policy joint-noma --selector oort --overhead "0.5 s"
    """
    loaded = read_scenario(scenario, devices, deadline)
    overhead_seconds = seconds_of(overhead, "--overhead")
    ticks = cast(
        Generator[int, None, None], with_progress(range(loaded.rounds), "Rounds", loaded.rounds)
    )
    with plugin_output_aside(), closing(ticks):
        result = fedjoule.simulate(
            loaded,
            policy,
            trace=trace,
            fading_db=fading_db,
            correlation=correlation,
            jitter=jitter,
            seed=seed,
            open_loop=open_loop,
            progress_reports=progress_reports,
            overhead_seconds=overhead_seconds,
            selector=selector,
            quorum=quorum,
            patience_seconds=None if patience is None else seconds_of(patience, "--patience"),
            dropout=dropout,
            on_round=lambda _: next(ticks),
        )
    result = replace(result, advice=advise(loaded, policy))
    print_outcome(result, (), as_json, strict)
