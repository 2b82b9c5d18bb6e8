"""fedjoule simulate"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedjoule_cli._output import JsonOption
from fedjoule_cli._result_view import StrictOption, print_result


def command(
    scenario: Annotated[Path, Argument(help="The scenario file.")],
    devices: Annotated[
        Path | None, Option(metavar="CSV", help="Take the devices from this file.")
    ] = None,
    policy: Annotated[str, Option(help="A policy's name, or file.py:Class.")] = "joint-tdma",
    deadline: Annotated[
        str | None, Option(help='In place of the file\'s, such as "200 s" or 1.5x.')
    ] = None,
    selector: Annotated[
        str | None, Option(help="In place of the file's: all, fedcs, oort, battery, energy-budget.")
    ] = None,
    trace: Annotated[
        Path | None, Option(metavar="CSV", help="Columns: round, id, gain, slowdown.")
    ] = None,
    fading_db: Annotated[float, Option(help="The standard deviation of shadowing, in dB.")] = 0.0,
    correlation: Annotated[float, Option(help="Of the shadowing, from round to round.")] = 0.8,
    jitter: Annotated[float, Option(help="The relative standard deviation of the work.")] = 0.0,
    seed: Annotated[int, Option(help="For fading, jitter and selection.")] = 0,
    overhead: Annotated[
        str | None, Option(help='Aggregation and evaluation after each round, such as "0.5 s".')
    ] = None,
    open_loop: Annotated[bool, Option("--open-loop", help="Keep the first plan.")] = False,
    progress_reports: Annotated[
        bool, Option(help="Whether the app calls fedjoule.progress as it trains.")
    ] = True,
    as_json: JsonOption = False,
    strict: StrictOption = False,
) -> None:
    """Run the controller on a virtual clock, with no training.

    \b
    Examples:
      fedjoule simulate scenario.toml --fading-db 3 --jitter 0.1 --seed 7
      fedjoule simulate scenario.toml --trace trace.csv --open-loop --json
    """
    import fedjoule
    from fedjoule._units import parse_quantity

    loaded = fedjoule.load_scenario(scenario, devices)
    if deadline is not None:
        loaded = loaded.replace(deadline=deadline)
    if selector not in (None, loaded.selector):
        # The file's options belong to the file's selector.
        loaded = replace(loaded, selector=str(selector), selector_options={})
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
        overhead_seconds=0.0 if overhead is None else parse_quantity(overhead, "time"),
    )
    print_result(result, as_json, strict)
